//! Names the computed keys of a join, where DataFusion would give two of them one name.
//!
//! DataFusion names a key by its text with the casts left out. `f(CAST(n AS DOUBLE))` and `f(n)` then collide.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use datafusion::prelude::ident;
use itertools::Itertools;

/// Run this after the optimizer, which finds the keys.
pub(crate) fn name_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut named = 0;
    let rewrite = |plan: LogicalPlan| {
        let LogicalPlan::Join(join) = &plan else { return Ok(Transformed::no(plan)) };
        let keys = join.on.iter().flat_map(|(left, right)| [left, right]).unique();
        if keys.map(|key| key.schema_name().to_string()).all_unique() {
            return Ok(Transformed::no(plan));
        }
        let (left, right): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (left, left_keys) = with_keys(&join.left, left, &mut named)?;
        let (right, right_keys) = with_keys(&join.right, right, &mut named)?;
        let Join { filter, join_type, join_constraint, null_equality, null_aware, schema, .. } = join.clone();
        let on = left_keys.into_iter().zip(right_keys).collect();
        let wider = Join::try_new(left, right, on, filter, join_type, join_constraint, null_equality, null_aware)?;
        let narrowed = Projection::new_from_schema(Arc::new(LogicalPlan::Join(wider)), schema);
        Ok(Transformed::yes(LogicalPlan::Projection(narrowed)))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// The input with a column for each key, and those columns.
fn with_keys(input: &Arc<LogicalPlan>, keys: Vec<Expr>, named: &mut usize) -> Result<(Arc<LogicalPlan>, Vec<Expr>)> {
    let names = (*named..*named + keys.len()).map(|number| format!("join key {number}")).collect_vec();
    *named += keys.len();
    let computed = keys.into_iter().zip(&names).map(|(key, name)| key.alias(name));
    let exprs = input.schema().columns().into_iter().map(Expr::Column).chain(computed).collect();
    let projection = Projection::try_new(exprs, Arc::clone(input))?;
    Ok((Arc::new(LogicalPlan::Projection(projection)), names.into_iter().map(ident).collect()))
}
