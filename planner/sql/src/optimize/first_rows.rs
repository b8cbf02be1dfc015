//! Finds the first rows of a join without computing the whole join.
//!
//! In natural order, a join's first k rows come from the first k left rows that have a match. So the left side can be
//! *cut*, or limited to those rows, before the join. Otherwise the join would take quadratic time where keys repeat.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection, Sort, SortExpr};

/// The largest `LIMIT` that is pushed into a join's left input. That adds a sort, which is sure to be cheap only for a
/// small limit.
const MAX_ROWS: usize = 100_000;

/// The most joins in one statement that a limit is pushed into. Each such join may read its right side one extra time.
const MAX_JOINS: usize = 8;

/// Speeds up joins below a sort with a limit, by limiting each join's left input to the rows that can reach the result.
/// Every sort in the plan must be by a total order.
pub(super) fn limit_joins(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut joins = 0;
    // `transform_down` also visits each sort that `cut` adds, so the limit is pushed through a whole chain of joins.
    let rewrite = |mut plan: LogicalPlan| {
        if let LogicalPlan::Sort(Sort { expr, input, fetch: Some(rows @ ..=MAX_ROWS) }) = &mut plan
            && joins < MAX_JOINS
            && let Some(cut) = cut(input, expr.clone(), *rows)?
        {
            joins += 1;
            *input = Arc::new(cut);
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_down(rewrite)?.data)
}

fn covers(plan: &LogicalPlan, expr: &Expr) -> bool {
    expr.column_refs().into_iter().all(|column| plan.schema().has_column(column))
}

/// Rewrites an expression over a projection's output as an expression over its input.
fn below(projection: &Projection, expr: Expr) -> Result<Expr> {
    let inline = |part: Expr| {
        Ok(match part.try_as_col().and_then(|column| projection.schema.maybe_index_of_column(column)) {
            Some(at) => Transformed::yes(projection.expr[at].clone().unalias()),
            None => Transformed::no(part),
        })
    };
    Ok(expr.transform_up(inline)?.data)
}

fn with_input(plan: &LogicalPlan, at: usize, input: LogicalPlan) -> LogicalPlan {
    let mut plan = plan.clone();
    match &mut plan {
        LogicalPlan::Projection(projection) => projection.input = Arc::new(input),
        LogicalPlan::Join(join) => *[&mut join.left, &mut join.right][at] = Arc::new(input),
        _ => {}
    }
    plan
}

/// Tries to limit the left input of a join in `plan`, without changing the plan's first `rows` rows when sorted by
/// `keys`. Returns `None` if that is not possible.
fn cut(plan: &LogicalPlan, keys: Vec<SortExpr>, rows: usize) -> Result<Option<LogicalPlan>> {
    match plan {
        LogicalPlan::Projection(projection) => {
            let keys = keys.into_iter().map(|key| Ok(key.with_expr(below(projection, key.expr.clone())?)));
            Ok(cut(&projection.input, keys.collect::<Result<_>>()?, rows)?.map(|input| with_input(plan, 0, input)))
        }
        LogicalPlan::Join(join) if matches!(join.join_type, JoinType::Inner | JoinType::Left) => {
            let (of_left, of_right) =
                keys.split_at(keys.iter().take_while(|key| covers(&join.left, &key.expr)).count());
            let is_plain = of_left.iter().all(|key| key.expr.try_as_col().is_some());
            if of_left.is_empty()
                || of_right.is_empty()
                || !is_plain
                || !of_right.iter().all(|key| covers(&join.right, &key.expr))
            {
                return Ok(None);
            }
            let matched = match join.join_type == JoinType::Left || (join.on.is_empty() && join.filter.is_none()) {
                true => Arc::clone(&join.left),
                false => Arc::new(with_a_match(&join.left, join.clone())?),
            };
            let first = LogicalPlan::Sort(Sort { expr: of_left.to_vec(), input: matched, fetch: Some(rows) });
            Ok(Some(with_input(plan, 0, first)))
        }
        _ => Ok(None),
    }
}

/// Filters `plan` to the rows that have a match in the right side of `join`. The semi join that does so is pushed as
/// far down as its columns allow, so that a limit can still be pushed into a join within `plan`.
fn with_a_match(plan: &LogicalPlan, mut join: Join) -> Result<LogicalPlan> {
    let columns = join.on.iter().map(|(key, _)| key).chain(&join.filter).flat_map(Expr::column_refs);
    let own: Vec<_> = columns.filter(|column| plan.schema().has_column(column)).cloned().map(Expr::Column).collect();
    let sides: &[usize] = match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Join(Join { join_type: JoinType::Left, .. }) => &[0],
        LogicalPlan::Join(Join { join_type: JoinType::Inner, .. }) => &[0, 1],
        _ => &[],
    };
    // Column names are unique in a statement, so matching by name is enough to find the input that has the columns.
    if let Some(&at) = sides.iter().find(|at| own.iter().all(|column| covers(plan.inputs()[**at], column))) {
        return Ok(with_input(plan, at, with_a_match(plan.inputs()[at], join)?));
    }
    join.left = Arc::new(plan.clone());
    join.join_type = JoinType::LeftSemi;
    join.schema = Arc::clone(plan.schema());
    Ok(LogicalPlan::Join(join))
}
