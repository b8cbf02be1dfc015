//! Keeps JSON's `->` operator exact.
//!
//! datafusion-functions-json reads a number through a float, and gives null for a value that does not fit a cast. These
//! rewrites read the value's text instead.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::{Expr, ScalarUDF, cast};
use datafusion::prelude::lit;
use datafusion_functions_json::JSON_UNION_DATA_TYPE;
use datafusion_functions_json::functions::json_union_to_text;
use datafusion_functions_json::udfs::{json_as_text_udf, json_get_json_udf};

/// If `expr` is a `->`, returns a call of `function` with the same JSON and path.
fn in_place_of_arrow(expr: &Expr, function: Arc<ScalarUDF>) -> Option<Expr> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == "json_get" => Some(function.call(call.args.clone())),
        _ => None,
    }
}

/// If the operand of a cast is a `->`, replaces it with `->>`, so that the cast reads the value's text.
pub(crate) fn as_text_for_cast(operand: Expr) -> Expr {
    in_place_of_arrow(&operand, json_as_text_udf()).unwrap_or(operand)
}

/// Whether `data_type` is the result type of JSON's `->` operator: an Arrow union, which few clients can read.
pub fn is_union(data_type: &DataType) -> bool {
    *data_type == *JSON_UNION_DATA_TYPE
}

/// Converts a value of the union type of `->` to JSON text. JSON's null becomes SQL's NULL.
pub fn spelled(value: Expr) -> Expr {
    let text = match in_place_of_arrow(&value, json_get_json_udf()) {
        Some(as_stored) => nullif(cast(as_stored, DataType::Utf8), lit("null")),
        None => json_union_to_text(value),
    };
    cast(text, DataType::Utf8)
}
