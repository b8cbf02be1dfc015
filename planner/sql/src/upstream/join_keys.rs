//! Rewrites the keys of joins. Run these after the optimizer, which finds the keys.

use std::sync::Arc;

use arrow::datatypes::DataType;
use backsight_functions::Typer;
use backsight_functions::builtin::sort_key;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, Filter, Join, JoinType, LogicalPlan, Projection};
use datafusion::prelude::ident;
use itertools::Itertools;

/// Removes duplicate keys from the right side of a semi or anti join. DataFusion visits every pair of rows that match,
/// so keys that repeat on both sides, as in `sym IN (SELECT sym FROM quotes)`, would take quadratic time.
pub(crate) fn without_repeats(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut named = 0;
    let rewrite = |mut plan: LogicalPlan| {
        if let LogicalPlan::Join(join) = &mut plan
            && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
            && join.filter.is_none()
            && !join.on.is_empty()
            && !is_grouped(&join.right, join.on.len())
        {
            let keys = join.on.iter().map(|(_, key)| key.clone()).collect();
            let (right, keys) = with_keys(&join.right, keys, "distinct key", &mut named)?;
            join.right = Arc::new(LogicalPlan::Aggregate(Aggregate::try_new(right, keys.clone(), Vec::new())?));
            join.on.iter_mut().zip(keys).for_each(|((_, old), key)| *old = key);
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Whether a plan is already grouped by at most `keys` expressions, which makes duplicate join keys unlikely.
fn is_grouped(plan: &LogicalPlan, keys: usize) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.len() <= keys,
        LogicalPlan::Projection(Projection { input, .. }) | LogicalPlan::Filter(Filter { input, .. }) => {
            is_grouped(input, keys)
        }
        _ => false,
    }
}

/// Prepares each join to run as a sort-merge join.
pub(crate) fn for_sort_merge(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |mut plan: LogicalPlan| {
        let LogicalPlan::Join(join) = &mut plan else { return Ok(Transformed::no(plan)) };
        // It ignores a condition that uses no column, such as `NULL`. So make the condition mention a key.
        if let Some((key, _)) = join.on.first()
            && let Some(condition) = join.filter.take_if(|condition| !condition.any_column_refs())
        {
            join.filter = Some(condition.and(key.clone().is_null().or(key.clone().is_not_null())));
        }
        // As a semi or anti join it cannot compare keys of some types. So give it their encodings as bytes.
        for (left, right) in &mut join.on {
            if !can_merge_by(&left.get_type(join.left.schema())?) {
                for key in [left, right] {
                    *key = Typer::only_if(key.clone().is_not_null(), sort_key([key.clone().sort(true, true)]));
                }
            }
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

fn can_merge_by(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_integer()
        || data_type.is_string()
        || matches!(data_type, Null | Boolean | Float64 | Binary | Decimal128(..) | Date32 | Timestamp(_, None))
}

/// Gives a join's keys unique names if two of their names would collide. DataFusion names a key by its text with the
/// casts left out.
pub(crate) fn name_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut named = 0;
    let rewrite = |plan: LogicalPlan| {
        let LogicalPlan::Join(join) = &plan else { return Ok(Transformed::no(plan)) };
        let keys = join.on.iter().flat_map(|(left, right)| [left, right]).unique();
        if keys.map(|key| key.schema_name().to_string()).all_unique() {
            return Ok(Transformed::no(plan));
        }
        let (left, right): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (left, left_keys) = with_keys(&join.left, left, "join key", &mut named)?;
        let (right, right_keys) = with_keys(&join.right, right, "join key", &mut named)?;
        let Join { filter, join_type, join_constraint, null_equality, null_aware, schema, .. } = join.clone();
        let on = left_keys.into_iter().zip(right_keys).collect();
        let wider = Join::try_new(left, right, on, filter, join_type, join_constraint, null_equality, null_aware)?;
        let narrowed = Projection::new_from_schema(Arc::new(LogicalPlan::Join(wider)), schema);
        Ok(Transformed::yes(LogicalPlan::Projection(narrowed)))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Adds a column for each key to the input. Returns the new plan and those columns.
fn with_keys(
    input: &Arc<LogicalPlan>,
    keys: Vec<Expr>,
    label: &str,
    named: &mut usize,
) -> Result<(Arc<LogicalPlan>, Vec<Expr>)> {
    let names = (*named..*named + keys.len()).map(|number| format!("{label} {number}")).collect_vec();
    *named += keys.len();
    let computed = keys.into_iter().zip(&names).map(|(key, name)| key.alias(name));
    let exprs = input.schema().columns().into_iter().map(Expr::Column).chain(computed).collect();
    let projection = Projection::try_new(exprs, Arc::clone(input))?;
    Ok((Arc::new(LogicalPlan::Projection(projection)), names.into_iter().map(ident).collect()))
}
