//! Guards conditions that can fail, such as a cast or a division.
//!
//! DataFusion may evaluate both sides of `AND` and `OR` on every row of a batch. Whether a query fails would then
//! depend on batching, and on which parts are skipped. A *guard* is a `CASE` that evaluates an operand only on the rows
//! that need it.

use backsight_functions::typing::{Typer, nodes};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, merge_schema, split_binary_owned, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, LogicalPlan, Operator, binary_expr, lit};

/// The most expression nodes that may be copied into a *guard*, the `CASE` that skips an operand that can fail. Nested
/// guards would otherwise grow exponentially.
const MAX_COPIED: usize = 4096;

/// Orders the operands of each `AND` and `OR`. Operands that cannot fail come first. One that can fail is evaluated
/// only on the rows whose result the earlier operands have not already decided.
///
/// Run this after the optimizer, which gathers and moves conditions.
pub(super) fn guard(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |mut plan: LogicalPlan| {
        let schema = merge_schema(&plan.inputs());
        let typer = Typer(&schema);
        match &mut plan {
            LogicalPlan::Filter(filter) => filter.predicate = guard_filter(&filter.predicate, typer)?,
            LogicalPlan::Join(join) => {
                join.filter = join.filter.as_ref().map(|own| guard_filter(own, typer)).transpose()?
            }
            LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) => {
                let names = NamePreserver::new(&plan);
                return plan.map_expressions(|expr| {
                    let name = names.save(&expr);
                    Ok(guard_values(expr, typer)?.update_data(|guarded| name.restore(guarded)))
                });
            }
            _ => {}
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Rewrites a filter's condition so that each `AND` operand that can fail is evaluated only on rows that passed the
/// earlier ones. A filter treats null as false, so nested `CASE`s are enough, and no operand has to be copied.
fn guard_filter(condition: &Expr, typer: Typer<'_>) -> Result<Expr> {
    let conjuncts = split_conjunction(condition).into_iter().cloned().collect();
    let (partial, safe) = guard_operands(conjuncts, typer)?;
    Ok(conjunction(safe).into_iter().chain(partial).reduce(Typer::only_if).unwrap_or_else(|| lit(true)))
}

/// Rewrites the `AND`s and `OR`s inside each operand, so that they evaluate what can fail only where it is needed.
/// Returns two lists: the operands that can fail, and those that cannot.
fn guard_operands(operands: Vec<Expr>, typer: Typer<'_>) -> Result<(Vec<Expr>, Vec<Expr>)> {
    let guarded =
        operands.into_iter().map(|operand| Ok(guard_values(operand, typer)?.data)).collect::<Result<Vec<_>>>()?;
    Ok(guarded.into_iter().partition(|operand| typer.can_fail(operand)))
}

fn guard_values(expr: Expr, typer: Typer<'_>) -> Result<Transformed<Expr>> {
    expr.transform_down(|expr| {
        let Expr::BinaryExpr(BinaryExpr { op: operator @ (Operator::And | Operator::Or), .. }) = expr else {
            return Ok(Transformed::no(expr));
        };
        if !typer.can_fail(&expr) {
            return Ok(Transformed::new(expr, false, TreeNodeRecursion::Jump));
        }
        let (partial, safe) = guard_operands(split_binary_owned(expr, operator), typer)?;
        let connect = |left, right| binary_expr(left, operator, right);
        let operands: Vec<_> = safe.into_iter().reduce(connect).into_iter().chain(partial).collect();
        let whole = operands.iter().cloned().reduce(connect).unwrap_or_default();
        let decides = |operand: &Expr| match operator {
            Operator::And => (Box::new(operand.clone().is_false()), Box::new(lit(false))),
            _ => (Box::new(operand.clone()), Box::new(lit(true))),
        };
        let guarded = match nodes(&whole) <= MAX_COPIED {
            true => Expr::Case(Case::new(
                None,
                operands[..operands.len() - 1].iter().map(decides).collect(),
                Some(whole.into()),
            )),
            false => whole,
        };
        Ok(Transformed::new(guarded, true, TreeNodeRecursion::Jump))
    })
}
