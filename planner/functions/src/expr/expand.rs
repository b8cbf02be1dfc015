//! Replaces the functions that DataFusion can plan but not run, such as `coalesce`, with what they stand for.
//!
//! DataFusion's optimizer would do the same, but it also reorders and folds expressions, which could change the rows on
//! which one fails.

use std::sync::Arc;

use backsight_runtime::{Result, refuse};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

/// Functions that test an argument and then return it. Their expansion computes the argument twice.
const CHOICES: [&str; 2] = ["coalesce", "nvl"];
const OTHER_SHORTHANDS: [&str; 5] = ["nvl2", "arrow_cast", "arrow_try_cast", "cast_to_type", "try_cast_to_type"];

/// The most nodes that expansion may add to an expression's tree.
const MAX_ADDED: usize = 16 << 10;

fn is_shorthand(expr: &Expr) -> bool {
    let is_listed = |name: &str| CHOICES.contains(&name) || OTHER_SHORTHANDS.contains(&name);
    matches!(expr, Expr::ScalarFunction(call) if is_listed(call.name()))
}

pub(super) fn expand(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if parts(&expr, true)? > parts(&expr, false)? + MAX_ADDED {
        refuse!("it nests coalesce or BETWEEN too deeply, and each level doubles the work");
    }
    if !expr.exists(|expr| Ok(is_shorthand(expr)))? {
        return Ok(expr);
    }
    let context = SimplifyContext::builder().with_schema(Arc::new(schema.clone())).build();
    let replace = |expr: Expr| match &expr {
        Expr::ScalarFunction(call) if is_shorthand(&expr) => {
            Ok(match call.func.simplify(call.args.clone(), &context)? {
                ExprSimplifyResult::Simplified(longhand) => Transformed::yes(longhand),
                ExprSimplifyResult::Original(_) => Transformed::no(expr),
            })
        }
        _ => Ok(Transformed::no(expr)),
    };
    Ok(ExprSimplifier::new(context.clone()).coerce(expr, schema)?.transform_up(replace)?.data)
}

/// The number of nodes in an expression: as written, or after expansion if `in_full`.
fn parts(expr: &Expr, in_full: bool) -> Result<usize> {
    let repeated = match expr {
        Expr::Between(_) if in_full => 1,
        Expr::ScalarFunction(call) if in_full && CHOICES.contains(&call.name()) => call.args.len().saturating_sub(1),
        _ => 0,
    };
    let (mut total, mut seen) = (1_usize, 0);
    expr.apply_children(|child| {
        total = total.saturating_add(parts(child, in_full)?.saturating_mul(if seen < repeated { 2 } else { 1 }));
        seen += 1;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(total)
}
