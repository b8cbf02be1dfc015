//! The operators of a plan, as the solver runs them.
//!
//! There is no `label` operator here. The reason recorded for a group depends only on the labels above its operator in
//! the tree, so labels are resolved into [`Stage`]s when the plan is parsed.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::AttributeId;
use crate::flow::Flow;

/// An operator, by its position in the plan. Children come before their parents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NodeId(pub usize);

/// The index of a `Stage` (a record of how a group was made) in the plan's list of stages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StageId(pub u16);

/// What a group records about how it was made. Operators with the same origin, reason and outcome share one `Stage`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stage {
    /// The operator's name. For an operator that writes lots off (a soak), this is instead the `origin` field that the
    /// plan gives it.
    pub origin: String,
    /// The tags of the `label` operators that enclose the operator, outermost first.
    pub reason: Option<String>,
    /// What the operator does with its lots.
    pub outcome: Outcome,
}

/// What became of an amount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The amount was matched against other amounts.
    Matched,
    /// The amount was written off, rather than matched, by a soak operator.
    WrittenOff,
    /// The amount is left over.
    Open,
}

/// The `origin` that is reported for a lot that no operator grouped.
pub(crate) const RESIDUAL: &str = "residual";

#[derive(Debug)]
pub(crate) enum Op {
    Seq(Vec<NodeId>),
    Partition(Partition),
    Branch { pred: AttributeId, and_then: NodeId, or_else: NodeId },
    FixedPoint { inner: NodeId, max: u64 },
    Windowed(Windowed),
    Pivot(Pivot),
    AggNet { key: AttributeId, tol: Tolerance, distinct: Option<AttributeId>, stage: StageId },
    Exact { stage: StageId },
    Signal { signals: AttributeId, tol: Tolerance, cap: u64, stage: StageId },
    RunningZero { order: AttributeId, tol: Tolerance, stage: StageId },
    Flow(Flow),
    Soak(Soak),
}

#[derive(Debug)]
pub(crate) struct Partition {
    pub by: AttributeId,
    pub inner: NodeId,
    /// Whether the partitions may be sent to workers. True unless this operator is nested in another `partition` or in
    /// a `windowed`.
    pub is_distributable: bool,
    /// The range of the plan's `selectors` (its references to attributes) that occur in this operator and its
    /// descendants.
    pub selectors: Range<usize>,
}

#[derive(Debug)]
pub(crate) struct Windowed {
    pub order: AttributeId,
    pub width: u64,
    pub inner: NodeId,
    /// How many other `windowed` operators this one is under.
    pub nesting: usize,
}

#[derive(Debug)]
pub(crate) struct Pivot {
    /// The attribute that the incoming lots' amounts are measured in.
    pub from: AttributeId,
    /// The attribute that the amounts are converted to, such as another currency, before `inner` runs on them.
    pub to: AttributeId,
    pub inner: NodeId,
}

#[derive(Debug)]
pub(crate) struct Soak {
    pub by: Option<AttributeId>,
    /// Decides which lots are small enough to write off. If `None`, every lot is written off.
    pub small: Option<Small>,
    pub stage: StageId,
}

/// The test of whether a lot is small enough to write off: its magnitude must be within the tolerance `within`. The
/// reference amount for the tolerance's `bps` (basis points) is the value of `attribute` in the lot's row.
#[derive(Debug)]
pub(crate) struct Small {
    pub within: Tolerance,
    pub attribute: AttributeId,
}

/// How far from zero a sum may be: the larger of a fixed `floor`, and `bps` ten-thousandths of a reference amount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tolerance {
    pub bps: u64,
    pub floor: u64,
}

impl Tolerance {
    /// Returns whether the difference `gap` is within the tolerance: at most `max(floor, leg × bps / 10,000)`, rounded
    /// down. `leg` is the reference amount that `bps` is a fraction of.
    pub fn covers(self, gap: u128, leg: u64) -> bool {
        gap <= self.floor.into() || gap.saturating_mul(10_000) <= u128::from(leg) * u128::from(self.bps)
    }
}
