//! A picture as SVG. Users' text appears only as character data, never in an attribute.

use std::fmt::{self, Display, Formatter};

use itertools::Itertools;

use super::card::{Card, SMALL_CELL};
use super::layout::{Layout, Line, Pair, lay_out};
use super::text::{columns, xml};
use super::{Arrow, Change, Fold, Picture};

/// The style sheet of a picture, with a light and a dark theme.
pub const STYLE: &str = include_str!("style.css");

const LABEL_HEIGHT: f64 = 14.0;

/// The height that a self-loop takes above its node.
const LOOP_HEIGHT: f64 = 30.0;

/// Where a picture's styles are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Styling {
    /// Inside the SVG, which is then a standalone file.
    Embedded,
    /// In the enclosing page, which must include [`STYLE`].
    Linked,
}

impl Picture {
    /// Lays the picture out and returns it as SVG: first the arrows, then the nodes, then the boxes that count the
    /// neighbours left out. Blocks while it computes the layout.
    pub fn svg(&self, styling: Styling) -> String {
        let nodes = self.nodes.iter().enumerate().map(|(at, node)| Card::of_node(node, at == 0));
        let cards =
            nodes.chain(self.folds.iter().map(|fold| Card::of_fold(fold, &self.nodes[fold.node]))).collect_vec();
        let to_folds = self.folds.iter().zip(self.nodes.len()..).map(|(fold, card)| Connector::to_fold(fold, card));
        let (loops, connectors): (Vec<_>, Vec<_>) = self
            .arrows
            .iter()
            .map(Connector::of_arrow)
            .chain(to_folds)
            .partition(|connector| connector.ends.0 == connector.ends.1);

        let mut sizes = cards.iter().map(Card::size).collect_vec();
        loops.iter().for_each(|connector| sizes[connector.ends.0].1 += 2.0 * LOOP_HEIGHT);
        let layout = lay_out(&sizes, &connectors.iter().map(Connector::line).collect_vec());
        Drawing { cards, connectors, loops, layout, styling }.to_string()
    }
}

/// A line between two boxes: an arrow, or the link from a node to the box that counts its undrawn neighbours.
struct Connector {
    ends: (usize, usize),
    change: Change,
    caption: String,
}

impl Connector {
    fn of_arrow(arrow: &Arrow) -> Self {
        Self { ends: (arrow.from, arrow.to), change: arrow.change, caption: arrow.caption() }
    }

    fn to_fold(fold: &Fold, card: usize) -> Self {
        Self { ends: fold.side.orient(fold.node, card), change: Change::Same, caption: String::new() }
    }

    fn line(&self) -> Line {
        (self.ends.0, self.ends.1, ((columns(&self.caption) as f64 * SMALL_CELL).max(1.0), LABEL_HEIGHT))
    }

    /// Writes the line along `path`, with its caption just above `(x, y)`.
    fn write(&self, out: &mut Formatter<'_>, path: impl Display, (x, y): Pair) -> fmt::Result {
        let change = self.change.name();
        let (from, to) = self.ends;
        write!(out, r#"<g class="arrow {change}" data-from="{from}" data-to="{to}">"#)?;
        write!(out, r#"<path d="{path}" marker-end="url(#head-{change})"/>"#)?;
        writeln!(out, r#"<text x="{x:.0}" y="{:.0}">{}</text></g>"#, y - 5.0, xml(&self.caption))
    }
}

struct Drawing {
    cards: Vec<Card>,
    connectors: Vec<Connector>,
    loops: Vec<Connector>,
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
            write!(out, r#"<marker id="head-{change}" class="{change}" orient="auto" markerUnits="userSpaceOnUse" "#)?;
            writeln!(
                out,
                r#"markerWidth="8" markerHeight="8" refX="8" refY="4"><path d="M0 0.5L8 4L0 7.5z"/></marker>"#
            )?;
        }
        for (connector, route) in self.connectors.iter().zip(&self.layout.routes) {
            connector.write(out, curve(&route.points), route.label)?;
        }
        for (card, loops) in &self.loops.iter().chunk_by(|connector| connector.ends.0) {
            let (x, y) = self.layout.centres[card];
            let right = x + 14.0;
            let top = y - self.cards[card].size().1 / 2.0;
            for (connector, level) in loops.zip(1..) {
                let pull = f64::from(level) * LOOP_HEIGHT;
                connector.write(
                    out,
                    format_args!("M{right:.0} {top:.0}c8 -{pull} -36 -{pull} -28 0"),
                    (x, top - 0.75 * pull),
                )?;
            }
        }
        self.cards.iter().zip(&self.layout.centres).try_for_each(|(card, centre)| card.write(out, *centre))?;
        writeln!(out, "</svg>")
    }
}

/// An SVG path through `points`. The path is horizontal at each point.
fn curve(points: &[Pair]) -> String {
    let start = points.first().map(|(x, y)| format!("M{x:.0} {y:.0}"));
    let step = |(&(x0, y0), &(x, y)): (&Pair, &Pair)| match f64::midpoint(x0, x) {
        _ if y0.round() == y.round() => format!("H{x:.0}"),
        middle => format!("C{middle:.0} {y0:.0} {middle:.0} {y:.0} {x:.0} {y:.0}"),
    };
    start.into_iter().chain(points.iter().tuple_windows().map(step)).collect()
}
