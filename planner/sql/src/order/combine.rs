//! The natural order of joins and unions. A join is ordered by its left side and then its right, and a union branch by
//! branch.

use std::sync::Arc;

use datafusion::common::{JoinType, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{ExprSchemable, Join, LogicalPlan, Union, lit};

use super::{Key, Ordered, Orderer, columns_of};

impl Orderer {
    pub(super) fn join(&mut self, join: Join, is_needed: bool) -> Result<Ordered> {
        use JoinType::*;
        let (has_left, has_right) = match join.join_type {
            LeftSemi | LeftAnti | LeftMark => (true, false),
            RightSemi | RightAnti | RightMark => (false, true),
            Inner | Left | Right | Full => (true, true),
        };
        let mut left = self.visit(&join.left, is_needed && has_left)?;
        let right = self.visit(&join.right, is_needed && has_right)?;
        // Rows with no left match come last. An extra key tells them from left rows whose own keys are null.
        if is_needed && matches!(join.join_type, Right | Full) {
            left = self.lead_with(left, vec![lit(true).sort(true, false)])?;
        }
        let Join { on, filter, join_type, join_constraint, null_equality, null_aware, .. } = join;
        let keys = [left.keys, right.keys].concat();
        let left = Arc::new(left.plan);
        let right = Arc::new(right.plan);
        Ok(Ordered {
            plan: LogicalPlan::Join(Join::try_new(
                left,
                right,
                on,
                filter,
                join_type,
                join_constraint,
                null_equality,
                null_aware,
            )?),
            keys,
        })
    }

    /// The keys are the branch's number, and then the branch's own keys. Keys of the same position, type and direction
    /// share a column.
    pub(super) fn union(&mut self, union: &Union) -> Result<Ordered> {
        let branches = union.inputs.iter().map(|input| self.visit(input, true)).collect::<Result<Vec<_>>>()?;
        let mut shapes = Vec::new();
        for branch in &branches {
            let shape = |(at, key): (usize, &Key)| {
                Ok((at, branch.column(key)?.get_type(branch.plan.schema())?, key.ascending, key.nulls_first))
            };
            shapes.push(branch.keys.iter().enumerate().map(shape).collect::<Result<Vec<_>>>()?);
        }
        let mut shared = shapes.concat();
        shared.sort();
        shared.dedup();
        let mut keys = vec![Key { name: self.name(), ascending: true, nulls_first: true }];
        keys.extend(shared.iter().map(|&(_, _, ascending, nulls_first)| Key {
            name: self.name(),
            ascending,
            nulls_first,
        }));

        let mut inputs = Vec::new();
        for (number, ((branch, own), original)) in (0_i64..).zip(branches.into_iter().zip(shapes).zip(&union.inputs)) {
            let mut exprs = columns_of(original.schema());
            exprs.push(lit(number).alias(&keys[0].name));
            for (shape @ (at, data_type, ..), key) in shared.iter().zip(&keys[1..]) {
                let value = if own.contains(shape) {
                    branch.column(&branch.keys[*at])?
                } else {
                    lit(ScalarValue::try_from(data_type)?)
                };
                exprs.push(value.alias(&key.name));
            }
            inputs.push(Arc::new(branch.project(exprs)?.plan));
        }
        let united = Ordered { plan: LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?), keys };
        let named = columns_of(united.plan.schema()).into_iter().zip(union.schema.columns());
        let exprs = named
            .map(|(value, original)| value.alias_qualified(original.relation, original.name))
            .chain(united.key_columns()?)
            .collect();
        united.project(exprs)
    }
}
