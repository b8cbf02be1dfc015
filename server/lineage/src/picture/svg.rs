//! A picture as SVG. Users' text appears only as character data, never in an attribute.

use std::fmt::{self, Display, Formatter};

use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_64;

use super::layout::{Layout, Line, Pair, lay_out};
use super::text::{columns, legible, shorten};
use super::{Change, Picture};

/// The style sheet of a picture, for light and for dark.
pub const STYLE: &str = include_str!("style.css");

/// The widths of a character in the sizes that [`STYLE`] gives to titles and to captions.
const TITLE_CELL: f64 = 7.85;
const CAPTION_CELL: f64 = 6.35;

const TITLE_CHARACTERS: usize = 36;
const BOX_HEIGHT: f64 = 44.0;
const PADDING: f64 = 12.0;
const HUES: u64 = 5;

/// Where a picture's styles are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Styling {
    /// In it, so that it is a whole file.
    Embedded,
    /// In a page that has [`STYLE`].
    Linked,
}

impl Picture {
    /// Lays it out and draws it. It blocks.
    pub fn svg(&self, styling: Styling) -> String {
        let node = |(at, node): (usize, &super::Node)| {
            let hue = |name: &String| format!("hue-{}", xxh3_64(name.as_bytes()) % HUES);
            let (hue, start) =
                (node.type_name.as_ref().map_or("bare".into(), hue), if at == 0 { " start" } else { "" });
            let (whole, classes) = (legible(&node.id), format!("node {hue} {}{start}", node.change.name()));
            let title = shorten(&whole, TITLE_CHARACTERS).into_owned();
            Card { attributes: format!(r#"class="{classes}" data-node="{at}""#), whole, title, caption: node.caption() }
        };
        let fold = |(at, fold): (usize, &super::Fold)| Card {
            attributes: format!(r#"class="fold" data-fold="{at}""#),
            whole: format!("{} beside {}", fold.title(), legible(&self.nodes[fold.node].id)),
            title: fold.title(),
            caption: fold.caption(),
        };
        let cards =
            self.nodes.iter().enumerate().map(node).chain(self.folds.iter().enumerate().map(fold)).collect_vec();

        let arrows = self.arrows.iter().map(|arrow| Wire {
            ends: (arrow.from, arrow.to),
            change: arrow.change,
            caption: arrow.caption(),
        });
        let to_folds = self.folds.iter().zip(self.nodes.len()..).map(|(fold, card)| Wire {
            ends: fold.side.orient(fold.node, card),
            change: Change::Same,
            caption: String::new(),
        });
        let (loops, wires): (Vec<_>, Vec<_>) = arrows.chain(to_folds).partition(|wire| wire.ends.0 == wire.ends.1);

        let mut sizes = cards.iter().map(|card| (card.width(), BOX_HEIGHT)).collect_vec();
        for wire in &loops {
            let size = &mut sizes[wire.ends.0];
            *size = (size.0.max(wire.line().2.0), size.1 + 2.0 * LOOP_HEIGHT);
        }
        let layout = lay_out(&sizes, &wires.iter().map(Wire::line).collect_vec());
        Drawing { cards, wires, loops, layout, styling }.to_string()
    }
}

/// The room that an edge from a node to itself takes above it.
const LOOP_HEIGHT: f64 = 28.0;

/// The box of a node or a fold.
struct Card {
    attributes: String,
    whole: String,
    title: String,
    caption: String,
}

impl Card {
    fn width(&self) -> f64 {
        let (title, caption) = (columns(&self.title) as f64 * TITLE_CELL, columns(&self.caption) as f64 * CAPTION_CELL);
        (title.max(caption + PADDING) + 2.0 * PADDING).ceil()
    }
}

/// The line of an arrow, or that to a fold.
struct Wire {
    ends: (usize, usize),
    change: Change,
    caption: String,
}

impl Wire {
    fn line(&self) -> Line {
        (self.ends.0, self.ends.1, ((columns(&self.caption) as f64 * CAPTION_CELL).max(1.0), 14.0))
    }
}

struct Drawing {
    cards: Vec<Card>,
    wires: Vec<Wire>,
    loops: Vec<Wire>,
    layout: Layout,
    styling: Styling,
}

impl Display for Drawing {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (width, height) = self.layout.size;
        let size = format!(r#"width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}""#);
        writeln!(out, r#"<svg xmlns="http://www.w3.org/2000/svg" class="picture" {size}>"#)?;
        if self.styling == Styling::Embedded {
            writeln!(out, r#"<style>{STYLE}</style><rect class="paper" width="100%" height="100%"/>"#)?;
        }
        for change in [Change::Same, Change::Added, Change::Removed].map(Change::name) {
            let frame =
                r#"markerUnits="userSpaceOnUse" markerWidth="8" markerHeight="8" refX="7" refY="4" orient="auto""#;
            writeln!(
                out,
                r#"<marker id="head-{change}" class="{change}" {frame}><path d="M0 0.5L8 4L0 7.5z"/></marker>"#
            )?;
        }
        for (wire, route) in self.wires.iter().zip(&self.layout.routes) {
            let (from, to) =
                (self.port(wire.ends.0, route.through.first()), self.port(wire.ends.1, route.through.last()));
            let points = [from].into_iter().chain(route.through.iter().copied()).chain([to]);
            // Level at every point, so that a line leaves and meets a box square on.
            let curves = points.tuple_windows().format_with("", |((x0, y0), (x, y)), write| {
                let middle = f64::midpoint(x0, x);
                write(&format_args!("C{middle:.0} {y0:.0} {middle:.0} {y:.0} {x:.0} {y:.0}"))
            });
            write_wire(out, wire, format_args!("M{:.0} {:.0}{curves}", from.0, from.1), route.label)?;
        }
        for (_, loops) in &self.loops.iter().chunk_by(|wire| wire.ends.0) {
            for (wire, level) in loops.zip(1..) {
                let ((x, y), rise) = (self.layout.centres[wire.ends.0], f64::from(level) * LOOP_HEIGHT);
                let (right, top) = (x + 14.0, y - BOX_HEIGHT / 2.0);
                let path = format_args!("M{right:.0} {top:.0}c8 -{rise} -36 -{rise} -28 0");
                write_wire(out, wire, path, (x, top - rise + 2.0))?;
            }
        }
        self.cards.iter().zip(&self.layout.centres).try_for_each(|(card, centre)| write_card(out, card, *centre))?;
        writeln!(out, "</svg>")
    }
}

impl Drawing {
    /// The middle of the side of a card that faces a point.
    fn port(&self, card: usize, towards: Option<&Pair>) -> Pair {
        let (x, y) = self.layout.centres[card];
        (x + (self.cards[card].width() / 2.0).copysign(towards.map_or(1.0, |point| point.0 - x)), y)
    }
}

fn write_wire(out: &mut Formatter<'_>, wire: &Wire, path: impl Display, (x, y): Pair) -> fmt::Result {
    let (change, (from, to)) = (wire.change.name(), wire.ends);
    write!(out, r#"<g class="arrow {change}" data-from="{from}" data-to="{to}">"#)?;
    write!(out, r#"<path d="{path}" marker-end="url(#head-{change})"/>"#)?;
    writeln!(out, r#"<text x="{x:.0}" y="{:.0}">{}</text></g>"#, y + 3.0, xml(&wire.caption))
}

fn write_card(out: &mut Formatter<'_>, card: &Card, (x, y): Pair) -> fmt::Result {
    let width = card.width();
    let (left, top) = (x - width / 2.0, y - BOX_HEIGHT / 2.0);
    write!(out, r#"<g {} transform="translate({left:.0} {top:.0})">"#, card.attributes)?;
    write!(out, r#"<title>{}</title><rect width="{width}" height="{BOX_HEIGHT}" rx="8"/>"#, xml(&card.whole))?;
    write!(out, r#"<circle cx="{}" cy="13.5" r="3.5"/>"#, PADDING + 3.5)?;
    write!(out, r#"<text class="caption" x="{}" y="17">{}</text>"#, 2.0 * PADDING, xml(&card.caption))?;
    writeln!(out, r#"<text class="title" x="{PADDING}" y="34">{}</text></g>"#, xml(&card.title))
}

fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
