//! Tells which expressions can fail, and so must not be computed on rows that the query's conditions exclude.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::Typer;
use crate::builtin::Digits;

/// Functions that never fail. Any other function is assumed to be fallible, which costs only a little time.
const INFALLIBLE: [&str; 18] = [
    "barrier",
    "canonical_value",
    "character_length",
    "clock",
    "concat",
    "contains",
    "date_part",
    "ends_with",
    "epoch_nanos",
    "isnan",
    "json_as_text",
    "json_contains",
    "lower",
    "nullif",
    "sort_key",
    "starts_with",
    "try_read_time",
    "upper",
];

impl Typer<'_> {
    /// Whether the expression may fail on some row.
    pub fn can_fail(self, expr: &Expr) -> bool {
        let fails = expr.exists(|expr| {
            Ok(match expr {
                Expr::Cast(cast) => {
                    self.type_of(&cast.expr).is_ok_and(|from| may_misfit(&from, cast.field.data_type()))
                }
                Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                    right.as_literal().is_none_or(|divisor| {
                        ScalarValue::new_zero(&divisor.data_type()).is_ok_and(|zero| zero == *divisor)
                    })
                }
                Expr::ScalarFunction(call) => !INFALLIBLE.contains(&call.name()),
                _ => false,
            })
        });
        fails.unwrap_or(true)
    }
}

fn may_misfit(from: &DataType, to: &DataType) -> bool {
    match (Digits::of(from), Digits::of(to)) {
        // Rounding may carry into a new digit.
        (Some(from), Some(to)) => {
            from.precision - from.scale + i32::from(from.scale > to.scale) > to.precision - to.scale
        }
        (None, Some(_)) => !matches!(from, DataType::Boolean | DataType::Date32),
        _ => (from.is_string() && !to.is_string()) || matches!(to, DataType::Timestamp(TimeUnit::Nanosecond, _)),
    }
}
