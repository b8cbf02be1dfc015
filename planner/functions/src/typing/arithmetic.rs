//! Arithmetic on numbers. Arithmetic on dates and times is in [`times`](super::times).

use arrow::datatypes::DataType;
use backsight_runtime::{Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};

use super::{Mixing, Typer};
use crate::builtin::{Digits, exact_arithmetic};

/// The limit on nested function calls in arithmetic. DataFusion types and names a call by visiting every call inside
/// it, so planning time is cubic in the depth.
const MAX_NESTED_CALLS: usize = 128;

fn nested_calls(expr: &Expr) -> usize {
    let Expr::ScalarFunction(call) = expr else { return 0 };
    1 + call.args.iter().map(nested_calls).max().unwrap_or(0)
}

impl Typer<'_> {
    pub(super) fn arithmetic(self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        if nested_calls(&left).max(nested_calls(&right)) >= MAX_NESTED_CALLS {
            refuse!("arithmetic may nest {MAX_NESTED_CALLS} deep; group a long sum with parentheses");
        }
        let types = [self.type_of(&left)?, self.type_of(&right)?];
        if types.iter().any(DataType::is_temporal) {
            return self.time_arithmetic(left, operator, right);
        }
        let is_decimal = |data_type| Digits::of_decimal(data_type).is_some();
        let divides = matches!(operator, Operator::Divide | Operator::Modulo);
        let (left, right) = match &types {
            // Cast both to `Int64`, to keep this an integer division. Their common type is a decimal, whose quotient
            // would have a fraction.
            [DataType::UInt64, other] | [other, DataType::UInt64] if divides && other.is_signed_integer() => {
                (self.cast(left, &DataType::Int64)?, self.cast(right, &DataType::Int64)?)
            }
            [one, other] if types.iter().any(is_decimal) => {
                let is_inexact = |data_type: &DataType| data_type.is_floating() || data_type.is_null();
                match operator == Operator::Modulo || is_inexact(one) || is_inexact(other) {
                    true => self.unify_pair(left, right, Mixing::Chosen)?,
                    false => (left, right),
                }
            }
            _ => (left, right),
        };
        let exact = exact_arithmetic((&left, &self.type_of(&left)?), operator, (&right, &self.type_of(&right)?));
        self.finish(exact.unwrap_or_else(|| binary_expr(left, operator, right)))
    }

    pub(super) fn negative(self, value: Expr) -> Result<Expr> {
        match self.type_of(&value)? {
            DataType::Null => Ok(value),
            integer if integer.is_integer() => {
                self.arithmetic(lit(ScalarValue::new_zero(&integer)?), Operator::Minus, value)
            }
            _ => self.finish(-value),
        }
    }
}
