//! Keeps JSON's `->` operator exact.
//!
//! datafusion-functions-json reads a number through a float, and gives null for a value that does not fit a cast. These
//! rewrites read the value's text instead.

use std::sync::Arc;

use backsight_runtime::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::{Cast, Expr, ScalarUDF, TryCast};
use datafusion::prelude::lit;
use datafusion_functions_json::functions::json_union_to_text;
use datafusion_functions_json::udfs::{json_as_text_udf, json_get_json_udf};

/// If `expr` is a `->`, a call of `function` with the same JSON and path.
fn in_place_of_arrow(expr: &Expr, function: Arc<ScalarUDF>) -> Option<Expr> {
    match expr {
        Expr::Alias(alias) => in_place_of_arrow(&alias.expr, function),
        Expr::ScalarFunction(call) if call.name() == "json_get" => Some(function.call(call.args.clone())),
        _ => None,
    }
}

/// Makes each cast of a `->` a cast of `->>`.
pub fn cast_from_text(expr: Expr) -> Result<Expr> {
    let replace = |mut expr: Expr| {
        if let Expr::Cast(Cast { expr: operand, .. }) | Expr::TryCast(TryCast { expr: operand, .. }) = &mut expr
            && let Some(text) = in_place_of_arrow(operand, json_as_text_udf())
        {
            **operand = text;
            return Ok(Transformed::yes(expr));
        }
        Ok(Transformed::no(expr))
    };
    Ok(expr.transform_up(replace)?.data)
}

/// An expression for the text of a JSON value. JSON's null becomes SQL's NULL.
pub fn spelled(value: Expr) -> Expr {
    match in_place_of_arrow(&value, json_get_json_udf()) {
        Some(as_stored) => nullif(as_stored, lit("null")),
        None => json_union_to_text(value),
    }
}
