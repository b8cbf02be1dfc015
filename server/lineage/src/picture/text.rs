//! The words in a picture, which are the same in SVG and in DOT.

use std::borrow::Cow;

use backsight_output::escape_controls;
use itertools::Itertools;

use super::{Arrow, Change, Fold, Node};

/// Escapes the characters of a user's text that could control a terminal or reorder a line, or that XML forbids.
pub(super) fn escape_text(text: &str) -> String {
    escape_controls(text).replace('\u{fffe}', r"\u{fffe}").replace('\u{ffff}', r"\u{ffff}")
}

pub(super) fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// About how many cells of a fixed-width font `text` takes.
pub(super) fn columns(text: &str) -> usize {
    text.chars().map(|c| if matches!(c, '\u{1100}'..='\u{115f}' | '\u{2e80}'..) { 2 } else { 1 }).sum()
}

/// Cuts `text` to at most `most` characters. Ids differ mostly at their ends, so the middle is removed.
pub(super) fn shorten(text: &str, most: usize) -> Cow<'_, str> {
    let count = text.chars().count();
    let head = most / 3;
    if count <= most {
        return text.into();
    }
    text.chars().take(head).chain(['…']).chain(text.chars().skip(count + head + 1 - most)).collect()
}

fn grouped(number: u64) -> String {
    number.to_string().as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).join(",")
}

impl Change {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Same => "same",
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Changed => "changed",
        }
    }
}

impl Node {
    /// Returns the node's type, followed by a word such as "added" if the node has changed. The word is for readers who
    /// cannot tell the colours apart.
    pub(super) fn caption(&self) -> String {
        let type_name = self.type_name.as_deref().map_or_else(|| "no artifact".to_owned(), escape_text);
        match (shorten(&type_name, 24), self.change) {
            (type_name, Change::Same) => type_name.into_owned(),
            (type_name, change) => format!("{type_name} · {}", change.name()),
        }
    }
}

impl Arrow {
    pub(super) fn caption(&self) -> String {
        let sign = match self.change {
            Change::Added => "+ ",
            Change::Removed => "− ",
            Change::Same | Change::Changed => "",
        };
        let more = if self.edges > 1 { format!(" and {} more", grouped(self.edges - 1)) } else { String::new() };
        format!("{sign}{}{more}", shorten(&escape_text(&self.label), 24))
    }
}

impl Fold {
    pub(super) fn title(&self) -> String {
        match self.neighbours {
            0 => "none left".to_owned(),
            neighbours => format!("{} more", grouped(neighbours)),
        }
    }

    pub(super) fn caption(&self) -> String {
        let changes = [(self.added, "added"), (self.removed, "removed")].into_iter().filter(|(count, _)| *count > 0);
        let changes = changes.map(|(count, what)| format!("{} {what}", grouped(count))).join(", ");
        if changes.is_empty() { "folded".to_owned() } else { changes }
    }
}
