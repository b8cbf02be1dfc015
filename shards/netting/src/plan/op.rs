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

/// A stage, by its position in the plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StageId(pub u16);

/// What a group records about how it was made. Operators with the same origin, reason and outcome are one stage.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stage {
    /// The operator's name. For a soak, this is instead the `origin` that the plan gives it.
    pub origin: String,
    /// The tags of the labels around the operator, outermost first.
    pub reason: Option<String>,
    /// What the operator does with its lots.
    pub outcome: Outcome,
}

/// What became of an amount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The amount nets against others.
    Matched,
    /// A soak wrote the amount off.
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
    /// The range of the plan's `selectors` that belongs to this operator and its descendants.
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
    /// The attribute that `inner` sees the amounts in.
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

/// A lot is small if its magnitude is at most the tolerance `within`. The tolerance's reference amount is the value of
/// `attribute` in the lot's row.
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
    /// Whether `gap` is at most `max(floor, leg × bps / 10,000)`, rounded down.
    pub fn covers(self, gap: u128, leg: u64) -> bool {
        gap <= self.floor.into() || gap.saturating_mul(10_000) <= u128::from(leg) * u128::from(self.bps)
    }
}
