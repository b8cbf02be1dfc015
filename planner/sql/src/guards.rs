//! Guards conditions that can fail, such as a cast or a division.
//!
//! DataFusion may evaluate both sides of `AND` and `OR` on every row of a batch. Whether a query fails would then
//! depend on batching, and on which parts are skipped. A *guard* is a `CASE` that evaluates one side only on the rows
//! that need it.

use arrow::datatypes::DataType;
use backsight_functions::builtin::Digits;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, merge_schema, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};
use datafusion::prelude::nullif;

/// Functions that never fail. Any other is assumed to be able to, which costs only a little time.
const INFALLIBLE: [&str; 14] = [
    "canonical_value",
    "character_length",
    "coalesce",
    "concat",
    "contains",
    "date_part",
    "ends_with",
    "isnan",
    "json_as_text",
    "json_contains",
    "lower",
    "nullif",
    "starts_with",
    "upper",
];

/// Whether the expression may fail on some rows and not on others.
pub(super) fn can_fail(expr: &Expr, schema: &DFSchema) -> Result<bool> {
    let fails = expr.exists(|expr| {
        let is_partial = match expr {
            Expr::Cast(cast) => cast.expr.get_type(schema).is_ok_and(|from| may_misfit(&from, cast.field.data_type())),
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                right.any_column_refs()
            }
            Expr::ScalarFunction(call) => !INFALLIBLE.contains(&call.name()),
            _ => false,
        };
        Ok(is_partial && expr.any_column_refs())
    });
    Ok(fails? && is_self_contained(expr)?)
}

fn may_misfit(from: &DataType, to: &DataType) -> bool {
    match (Digits::of(from), Digits::of(to)) {
        (Some(from), Some(to)) => from.precision - from.scale > to.precision - to.scale,
        (None, Some(_)) => true,
        _ => from.is_string() && !to.is_string(),
    }
}

fn is_self_contained(expr: &Expr) -> Result<bool> {
    let reaches_out = |expr: &Expr| {
        matches!(
            expr,
            Expr::Exists(_)
                | Expr::InSubquery(_)
                | Expr::ScalarSubquery(_)
                | Expr::SetComparison(_)
                | Expr::OuterReferenceColumn(..)
        )
    };
    expr.exists(|expr| Ok(reaches_out(expr))).map(|reaches_out| !reaches_out)
}

/// Whether an expression holds a `CASE`. A guard copies its right side, so guarding guards would grow exponentially.
pub(super) fn is_compound(expr: &Expr) -> Result<bool> {
    expr.exists(|expr| Ok(matches!(expr, Expr::Case(_))))
}

/// A condition as 0 or 1. The optimizer would turn a boolean CASE back into AND and OR.
fn as_number(condition: Expr) -> Box<Expr> {
    Box::new(cast(condition, DataType::Int8))
}

/// `left OR right`, with `right` evaluated only where `left` is not true.
pub(super) fn guard_or(left: Expr, right: Expr) -> Expr {
    let branches = vec![(Box::new(lit(true)), Box::new(lit(1_i8))), (Box::new(lit(false)), as_number(right.clone()))];
    let unknown = Box::new(nullif(*as_number(right), lit(0_i8)));
    Expr::Case(Case::new(Some(Box::new(left)), branches, Some(unknown))).eq(lit(1_i8))
}

/// `value` on the rows that meet `condition`. It is not computed on the others, and is null there.
pub(super) fn only_if(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(Box::new(condition), Box::new(value))], None))
}

/// Orders the conjuncts of each filter and join. Those that cannot fail come first. Each of the others is evaluated
/// only on the rows that passed all before it.
///
/// Run this after the optimizer, which gathers and moves conditions.
pub(super) fn guard_conditions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |mut plan: LogicalPlan| {
        let schema = merge_schema(&plan.inputs());
        let condition = match &mut plan {
            LogicalPlan::Filter(filter) => Some(&mut filter.predicate),
            LogicalPlan::Join(join) => join.filter.as_mut(),
            _ => None,
        };
        if let Some(condition) = condition {
            let mut safe = Vec::new();
            let mut partial = Vec::new();
            for conjunct in split_conjunction(condition) {
                if can_fail(conjunct, &schema)? { &mut partial } else { &mut safe }.push(conjunct.clone());
            }
            let in_turn = conjunction(safe).into_iter().chain(partial).reduce(only_if);
            *condition = in_turn.unwrap_or_else(|| lit(true));
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}
