//! Hides from DataFusion that a column is constant, or equal to another, in three cases where it misuses the fact:
//!
//! - Outer joins pad rows with nulls. DataFusion still treats the column as constant, and drops sorts that are needed.
//! - DataFusion does not sort a window's input by a `PARTITION BY` key that is constant or equal to another. A node
//!   that receives the window operator does not know that the key is redundant, and refuses the unsorted input.
//! - DataFusion moves a sort below a union or a join, and can then fail to see that the rows above have that order. It
//!   then rejects its own plan.

use std::sync::Arc;

use backsight_functions::builtin::opaque;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use itertools::Itertools;

/// Adds projections that hide from DataFusion that a column is constant, or equal to another. Run this after the
/// optimizer, which can move nothing past these projections. If `pins_sorts`, they also stop DataFusion from moving any
/// sort. That can cost an extra sort, so set it only to retry a plan that DataFusion has rejected.
pub(crate) fn hide_constants(plan: LogicalPlan, pins_sorts: bool) -> Result<LogicalPlan> {
    let rewrite = |mut plan: LogicalPlan| {
        match &mut plan {
            LogicalPlan::Join(join) => {
                if matches!(join.join_type, JoinType::Right | JoinType::Full) {
                    hide(&mut join.left, |_| true)?;
                }
                if matches!(join.join_type, JoinType::Left | JoinType::Full) {
                    hide(&mut join.right, |_| true)?;
                }
            }
            LogicalPlan::Window(window) => {
                let keys = window.window_expr.iter().flat_map(partition_keys).collect_vec();
                hide(&mut window.input, |column| {
                    pins_sorts || keys.iter().any(|key| key.column_refs().contains(column))
                })?;
            }
            LogicalPlan::Union(union) => union.inputs.iter_mut().try_for_each(|input| hide(input, |_| pins_sorts))?,
            LogicalPlan::Sort(sort) => hide(&mut sort.input, |_| pins_sorts)?,
            _ => {}
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

fn partition_keys(call: &Expr) -> &[Expr] {
    match call {
        Expr::Alias(alias) => partition_keys(&alias.expr),
        Expr::WindowFunction(call) => &call.params.partition_by,
        _ => &[],
    }
}

fn hide(input: &mut Arc<LogicalPlan>, is_hidden: impl Fn(&Column) -> bool) -> Result<()> {
    let columns = input.schema().columns();
    let schema = Arc::clone(input.schema());
    if columns.iter().any(&is_hidden) {
        let value = |(at, column): (u64, Column)| match Expr::Column(column.clone()) {
            value if is_hidden(&column) => opaque(value, at).alias_qualified(column.relation, column.name),
            value => value,
        };
        let exprs = (0..).zip(columns).map(value).collect();
        *input = Arc::new(LogicalPlan::Projection(Projection::try_new_with_schema(exprs, Arc::clone(input), schema)?));
    }
    Ok(())
}
