//! A *card* is the SVG box that shows a node or a fold (a count of neighbours that are not drawn).

use std::fmt::{self, Formatter};

use xxhash_rust::xxh3::xxh3_64;

use super::layout::Pair;
use super::text::{columns, escape_text, shorten, xml};
use super::{Fold, Node};

/// The width of one character, at the font sizes that the style sheet gives to titles and to all other text.
const TITLE_CELL: f64 = 7.85;
pub(super) const SMALL_CELL: f64 = 6.35;

/// An id wider than this takes two lines, if it has a `:` or `/` to break at.
const SHORT_ID: usize = 22;
const LINE_CHARACTERS: usize = 34;

const HEIGHT: f64 = 44.0;
const PREFIX_HEIGHT: f64 = 14.0;
const PADDING: f64 = 12.0;
const HUES: u64 = 5;

pub(super) struct Card {
    classes: String,
    tooltip: String,
    caption: String,
    /// If the id is split over two lines, this is the first line and `title` is the second.
    prefix: Option<String>,
    title: String,
}

impl Card {
    pub(super) fn of_node(node: &Node, is_start: bool) -> Self {
        let hue =
            node.type_name.as_ref().map_or("bare".into(), |name| format!("hue-{}", xxh3_64(name.as_bytes()) % HUES));
        let id = escape_text(&node.id);
        let break_at = id.trim_end_matches([':', '/']).rfind([':', '/']).filter(|_| columns(&id) > SHORT_ID);
        let (prefix, title) = id.split_at(break_at.map_or(0, |break_at| break_at + 1));
        Self {
            classes: format!("node {hue} {}{}", node.change.name(), if is_start { " start" } else { "" }),
            caption: node.caption(),
            prefix: break_at.map(|_| shorten(prefix, LINE_CHARACTERS).into_owned()),
            title: shorten(title, LINE_CHARACTERS).into_owned(),
            tooltip: id,
        }
    }

    pub(super) fn of_fold(fold: &Fold, beside: &Node) -> Self {
        let tooltip = format!("{} beside {}", fold.title(), escape_text(&beside.id));
        Self { classes: "fold".into(), tooltip, caption: fold.caption(), prefix: None, title: fold.title() }
    }

    pub(super) fn size(&self) -> Pair {
        let width = |text: &str, cell| columns(text) as f64 * cell;
        let (prefix, height) =
            self.prefix.as_ref().map_or((0.0, HEIGHT), |prefix| (width(prefix, SMALL_CELL), HEIGHT + PREFIX_HEIGHT));
        let widest = width(&self.title, TITLE_CELL).max(width(&self.caption, SMALL_CELL) + PADDING).max(prefix);
        ((widest + 2.0 * PADDING).ceil(), height)
    }

    pub(super) fn write(&self, out: &mut Formatter<'_>, (x, y): Pair) -> fmt::Result {
        let (width, height) = self.size();
        let (left, top) = (x - width / 2.0, y - height / 2.0);
        write!(out, r#"<g class="{}" transform="translate({left:.0} {top:.0})">"#, self.classes)?;
        write!(out, r#"<title>{}</title><rect width="{width}" height="{height}" rx="8"/>"#, xml(&self.tooltip))?;
        write!(out, r#"<circle cx="{}" cy="13.5" r="3.5"/>"#, PADDING + 3.5)?;
        write!(out, r#"<text class="caption" x="{}" y="17">{}</text>"#, 2.0 * PADDING, xml(&self.caption))?;
        if let Some(prefix) = &self.prefix {
            write!(out, r#"<text x="{PADDING}" y="32">{}</text>"#, xml(prefix))?;
        }
        writeln!(out, r#"<text class="title" x="{PADDING}" y="{}">{}</text></g>"#, height - 10.0, xml(&self.title))
    }
}
