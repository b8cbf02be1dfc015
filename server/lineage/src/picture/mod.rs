//! A node's lineage as a picture that is small enough to read.
//!
//! ```text
//! edges, a round at a time ──▶ Walk ──▶ Picture ──┬─▶ layout ──▶ SVG
//!                                                 └─▶ DOT
//! ```
//!
//! What does not fit is never dropped in silence: it is counted in a [`Fold`].

mod card;
mod dot;
mod layout;
mod svg;
#[cfg(test)]
mod tests;
mod text;
mod walk;

use serde::Serialize;
pub use svg::{STYLE, Styling};
pub use walk::{Hop, Reach, Round, Walk};

/// How a record differs from what it was at an earlier snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Change {
    #[default]
    Same,
    Added,
    Removed,
    Changed,
}

/// Which edges of a node are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    /// Those to it.
    Up,
    /// Those from it.
    Down,
}

/// What is drawn. The first node is the start, and the rest refer to nodes by position.
#[derive(Clone, Debug, Default, Serialize)]
#[allow(missing_docs)]
pub struct Picture {
    pub nodes: Vec<Node>,
    pub arrows: Vec<Arrow>,
    pub folds: Vec<Fold>,
}

/// A node that is drawn.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Node {
    /// Its whole id.
    pub id: String,
    /// The type of its artifact, if it has one.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// What became of its artifact.
    pub change: Change,
}

/// The edges from one node to another that have changed alike.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Arrow {
    pub from: usize,
    pub to: usize,
    pub change: Change,
    /// The type and role of the first.
    pub label: String,
    /// How many there are.
    pub edges: u64,
}

/// The neighbours on one side of a node whose edges are not drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[allow(missing_docs)]
pub struct Fold {
    pub node: usize,
    pub side: Side,
    /// How many there are, the added included.
    pub neighbours: u64,
    pub added: u64,
    /// How many there were besides.
    pub removed: u64,
}

impl Change {
    /// The change of a record that was there `before` or is there `now`.
    pub fn between(before: bool, now: bool) -> Option<Self> {
        match (before, now) {
            (true, true) => Some(Self::Same),
            (false, true) => Some(Self::Added),
            (true, false) => Some(Self::Removed),
            (false, false) => None,
        }
    }
}

impl Side {
    /// The start and the end of an edge on this side of `near`. Given those, it returns the near and the far end.
    pub fn orient<T>(self, near: T, far: T) -> (T, T) {
        match self {
            Self::Up => (far, near),
            Self::Down => (near, far),
        }
    }
}
