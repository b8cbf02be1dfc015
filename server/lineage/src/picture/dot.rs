//! Writes a picture in Graphviz's DOT language. Nodes are named by number, so a user's id appears only in a label.

use std::fmt::{self, Display, Formatter};

use super::text::escape_text;
use super::{Change, Picture};

impl Picture {
    /// The picture as a DOT graph. Ids are not shortened.
    pub fn dot(&self) -> String {
        Dot(self).to_string()
    }
}

struct Dot<'a>(&'a Picture);

impl Display for Dot<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "digraph lineage {{\n  rankdir=LR")?;
        writeln!(out, "  node [shape=box, style=rounded, fontname=monospace, fontsize=11]")?;
        writeln!(out, "  edge [fontname=monospace, fontsize=9]")?;
        for (at, node) in self.0.nodes.iter().enumerate() {
            let id = quoted(&escape_text(&node.id));
            let caption = quoted(&node.caption());
            let start = if at == 0 { ", penwidth=2" } else { "" };
            writeln!(out, r#"  n{at} [label="{id}\n{caption}"{start}{}]"#, colour(node.change))?;
        }
        for arrow in &self.0.arrows {
            let caption = quoted(&arrow.caption());
            let colour = colour(arrow.change);
            writeln!(out, r#"  n{} -> n{} [label="{caption}"{colour}]"#, arrow.from, arrow.to)?;
        }
        for (at, fold) in self.0.folds.iter().enumerate() {
            writeln!(out, r#"  f{at} [label="{}\n{}", style="rounded,dotted"]"#, fold.title(), fold.caption())?;
            let (from, to) = fold.side.orient(format!("n{}", fold.node), format!("f{at}"));
            writeln!(out, "  {from} -> {to} [style=dotted]")?;
        }
        writeln!(out, "}}")
    }
}

/// Escapes a label. Graphviz interprets both backslashes and HTML entities there.
fn quoted(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', r#"\""#).replace('&', "&amp;")
}

fn colour(change: Change) -> &'static str {
    match change {
        Change::Same => "",
        Change::Added => ", color=darkgreen, fontcolor=darkgreen",
        Change::Removed => ", color=firebrick, fontcolor=firebrick",
        Change::Changed => ", color=darkgoldenrod, fontcolor=darkgoldenrod",
    }
}
