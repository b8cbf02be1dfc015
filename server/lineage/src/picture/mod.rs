//! A node's lineage as a picture that is small enough to read.
//!
//! ```text
//! edges, a round at a time ──▶ Walk ──▶ Picture ──┬─▶ layout ──▶ SVG
//!                                                 └─▶ DOT
//! ```
//!
//! Nothing is dropped silently. Neighbours that do not fit are counted in a [`Fold`], which is drawn as one box that
//! says "12 more".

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

/// A node's incoming or outgoing edges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    /// The edges that end at the node.
    Up,
    /// The edges that start at the node.
    Down,
}

/// The graph to draw. The first node is the one whose lineage is shown. `arrows` and `folds` (counts of neighbours that
/// are not drawn) refer to nodes by their index in `nodes`.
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
    /// The node's id, not shortened.
    pub id: String,
    /// The type of the node's artifact, if it has one.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// How the node's artifact has changed.
    pub change: Change,
}

/// All edges from one node to another that have the same [`Change`], drawn as one.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Arrow {
    pub from: usize,
    pub to: usize,
    pub change: Change,
    /// The type and role of the first edge.
    pub label: String,
    /// How many edges the arrow stands for.
    pub edges: u64,
}

/// Counts the upstream or downstream neighbours of a node that are left out of the picture. The counts are drawn as one
/// box, such as "12 more".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[allow(missing_docs)]
pub struct Fold {
    pub node: usize,
    pub side: Side,
    /// How many neighbours are left out, including those that were added since the earlier snapshot.
    pub neighbours: u64,
    pub added: u64,
    /// How many left-out neighbours have lost all their edges to the node since the earlier snapshot. They are not
    /// counted in `neighbours`.
    pub removed: u64,
}

impl Change {
    /// The change of a record, given whether it existed `before` and exists `now`.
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
    /// Orders the two ends of an edge as `(from, to)`. `near` is the node whose incoming (`Up`) or outgoing (`Down`)
    /// edge it is, and `far` is the other end. Given `(from, to)`, it returns `(near, far)`.
    pub fn orient<T>(self, near: T, far: T) -> (T, T) {
        match self {
            Self::Up => (far, near),
            Self::Down => (near, far),
        }
    }
}
