//! Keeps `->` exact. Its library reads a number through a float, and makes a null of a value that does not fit a cast.

use std::sync::Arc;

use backsight_runtime::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::{Cast, Expr, ScalarUDF, TryCast};
use datafusion::prelude::lit;
use datafusion_functions_json::functions::json_union_to_text;
use datafusion_functions_json::udfs::{json_as_text_udf, json_get_json_udf};

/// If `expr` is a `->`, another function of the same JSON and path.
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

/// The text of a JSON value. JSON's null is SQL's.
pub fn spelled(value: Expr) -> Expr {
    match in_place_of_arrow(&value, json_get_json_udf()) {
        Some(as_stored) => nullif(as_stored, lit("null")),
        None => json_union_to_text(value),
    }
}
