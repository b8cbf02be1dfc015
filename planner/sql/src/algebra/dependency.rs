//! Finds *functional dependencies*: columns that are the same on any two rows that agree on some other columns.
//!
//! The only source of one is a grouping, whose keys determine all its other columns.

use std::collections::BTreeSet;

use datafusion::common::JoinType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::{Name, Op, Rel, used_by};

impl Rel {
    /// The columns whose values follow from those of the `known` columns.
    pub(crate) fn determined_by(&self, known: &BTreeSet<Name>) -> BTreeSet<Name> {
        match &self.op {
            Op::Aggregate { keys, .. } if !keys.is_empty() && keys.iter().all(|key| known.contains(key)) => {
                self.columns.clone()
            }
            Op::Extend(values) => {
                let renamed =
                    values.iter().filter(|(name, value)| known.contains(name) && value.try_as_col().is_some());
                let mut found = self.inputs[0].determined_by(&(known | &used_by(renamed.map(|(_, value)| value))));
                for (name, value) in values {
                    let used = used_by([value]);
                    if !used.is_empty() && used.is_subset(&found) && !value.is_volatile() {
                        found.insert(name.clone());
                    }
                }
                found
            }
            Op::Filter(_) | Op::Sort(_) | Op::Limit { .. } | Op::Window { .. } | Op::Unnest { .. } => {
                self.inputs[0].determined_by(known)
            }
            Op::Join { kind, conditions, .. } => {
                use JoinType::*;
                // An outer join pads a side with nulls, which could be mistaken for a real row whose keys are null. So
                // on such a side, trust only the columns that are not null in any real row.
                let [of_left, of_right] = match kind {
                    Full => return BTreeSet::new(),
                    Left => [known.clone(), known & &equated(conditions)],
                    Right => [known & &equated(conditions), known.clone()],
                    _ => [known.clone(), known.clone()],
                };
                &(&self.inputs[0].determined_by(&of_left) | &self.inputs[1].determined_by(&of_right)) & &self.columns
            }
            _ => BTreeSet::new(),
        }
    }
}

/// The columns that stand alone on one side of an `=`.
fn equated(conditions: &[Expr]) -> BTreeSet<Name> {
    let sides = conditions.iter().filter_map(|condition| match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => Some([left, right]),
        _ => None,
    });
    sides.flatten().filter_map(|side| Some(side.try_as_col()?.name.clone())).collect()
}
