//! How each enum of a plan is written in JSON.

use crate::{AggregateFunction, Direction, Emit, OperatorType, Source};

/// An enum whose values have names in JSON. The unspecified value has no name, and is written by omitting the field.
pub trait Spelled: Copy + PartialEq + Into<i32> + TryFrom<i32> + 'static {
    /// Every value with its name.
    const SPELLINGS: &'static [(Self, &'static str)];

    /// The value's name, or the empty string if it is unspecified.
    fn spelling(self) -> &'static str {
        Self::SPELLINGS.iter().find(|(value, _)| *value == self).map_or("", |(_, name)| name)
    }

    /// All the names, for an error message.
    fn choices() -> String {
        Self::SPELLINGS.iter().map(|(_, name)| *name).collect::<Vec<_>>().join(", ")
    }
}

impl Spelled for OperatorType {
    const SPELLINGS: &'static [(Self, &'static str)] = &[
        (Self::SegmentScan, "SegmentScan"),
        (Self::SimdFilter, "SIMDFilter"),
        (Self::TombstoneShadow, "TombstoneShadow"),
        (Self::IndexFilter, "IndexFilter"),
        (Self::Merge, "Merge"),
        (Self::ShardDispatch, "ShardDispatch"),
        (Self::TgkTraversal, "TGKTraversal"),
        (Self::Projection, "Projection"),
        (Self::Aggregation, "Aggregation"),
        (Self::LimitOffset, "LimitOffset"),
    ];
}

impl Spelled for Source {
    const SPELLINGS: &'static [(Self, &'static str)] =
        &[(Self::All, "all"), (Self::Artifacts, "artifacts"), (Self::Edges, "edges")];
}

impl Spelled for Direction {
    const SPELLINGS: &'static [(Self, &'static str)] = &[(Self::From, "from"), (Self::To, "to"), (Self::Both, "both")];
}

impl Spelled for Emit {
    const SPELLINGS: &'static [(Self, &'static str)] = &[(Self::Edges, "edges"), (Self::Artifacts, "artifacts")];
}

impl Spelled for AggregateFunction {
    const SPELLINGS: &'static [(Self, &'static str)] = &[
        (Self::Count, "count"),
        (Self::CountDistinct, "count_distinct"),
        (Self::Sum, "sum"),
        (Self::Min, "min"),
        (Self::Max, "max"),
        (Self::Union, "union"),
    ];
}
