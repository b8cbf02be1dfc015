//! `+`, `-`, `*` and `/` for the operands on which DataFusion's own would wrap, overflow or truncate.
//!
//! These are functions, not operators, because DataFusion's operators lose their overflow check when they are
//! serialized for another node.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray, Decimal256Array};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, i256};
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::type_coercion::binary::BinaryTypeCoercer;
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, binary_expr,
};
use datafusion::physical_expr_common::datum::apply;

use super::decimal::{self, Digits};

const OPERATORS: [(Operator, &str); 4] = [
    (Operator::Plus, "exact_add"),
    (Operator::Minus, "exact_subtract"),
    (Operator::Multiply, "exact_multiply"),
    (Operator::Divide, "exact_divide"),
];

pub(super) static ARITHMETIC: LazyLock<[ScalarUDF; 4]> = LazyLock::new(|| {
    OPERATORS.map(|(operator, name)| {
        Arithmetic { operator, name, signature: Signature::user_defined(Volatility::Immutable) }.into()
    })
});

/// An exact replacement for `left operator right`, or `None` if DataFusion's operator will do.
pub(crate) fn exact_arithmetic(
    left: (&Expr, &DataType),
    operator: Operator,
    right: (&Expr, &DataType),
) -> Option<Expr> {
    let is_decimal = [left.1, right.1].map(|data_type| Digits::of_decimal(data_type).is_some());
    let function = &ARITHMETIC[OPERATORS.iter().position(|(known, _)| *known == operator)?];
    let left_digits = Digits::of(left.1)?;
    let right_digits = Digits::of(right.1)?;
    if !is_decimal.contains(&true) {
        return (operator != Operator::Divide).then(|| function.call(vec![left.0.clone(), right.0.clone()]));
    }
    // Give an integer literal only the precision that its value needs. With the 19 digits of an `Int64`, the `1` in
    // `price * (1 - discount)` would make the product too wide for a 128-bit decimal.
    let narrow = |expr: &Expr, digits| match expr {
        Expr::Literal(ScalarValue::Int64(Some(value)), _) => {
            let precision = value.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
            (
                Expr::Literal(ScalarValue::Decimal128(Some((*value).into()), precision, 0), None),
                Digits { precision: precision.into(), scale: 0 },
            )
        }
        other => (other.clone(), digits),
    };
    let (left, left_digits) = narrow(left.0, left_digits);
    let (right, right_digits) = narrow(right.0, right_digits);
    Some(match decimal_result(left_digits, operator, right_digits) {
        Ok(DataType::Decimal128(..)) if operator != Operator::Divide => binary_expr(left, operator, right),
        _ => function.call(vec![left, right]),
    })
}

fn decimal_result(left: Digits, operator: Operator, right: Digits) -> Result<DataType> {
    match operator {
        Operator::Multiply => left.times(right),
        Operator::Divide => Ok(left.quotient(right)),
        _ => Ok(left.plus(right)),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Arithmetic {
    operator: Operator,
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Arithmetic {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, operands: &[DataType]) -> Result<Vec<DataType>> {
        let [left, right] = operands else { return plan_err!("{} takes two numbers", self.name) };
        if let (Some(left), Some(right), false) =
            (Digits::of(left), Digits::of(right), left.is_integer() && right.is_integer())
        {
            return Ok(vec![left.data_type(), right.data_type()]);
        }
        BinaryTypeCoercer::new(left, &self.operator, right).get_input_types().map(|(left, right)| vec![left, right])
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        match (Digits::of_decimal(&operands[0]), Digits::of_decimal(&operands[1])) {
            (Some(left), Some(right)) => decimal_result(left, self.operator, right),
            _ => Ok(operands[0].clone()),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (left, right) = (&call.args[0], &call.args[1]);
        if Digits::of_decimal(call.return_type()).is_none() {
            let kernels = [numeric::add, numeric::sub, numeric::mul, numeric::div];
            return apply(
                left,
                right,
                kernels[OPERATORS.iter().position(|(known, _)| *known == self.operator).unwrap_or(0)],
            );
        }
        let operands = ColumnarValue::values_to_arrays(&call.args)?;
        let result = self.on_decimals(&operands[0], &operands[1], call.return_type())?;
        Ok(match (left, right) {
            (ColumnarValue::Scalar(_), ColumnarValue::Scalar(_)) => ScalarValue::try_from_array(&result, 0)?.into(),
            _ => result.into(),
        })
    }
}

impl Arithmetic {
    fn on_decimals(&self, left: &ArrayRef, right: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
        let [left_scale, right_scale, scale] = [left.data_type(), right.data_type(), result]
            .map(|of| Digits::of_decimal(of).map_or(0, |digits| digits.scale));
        let power =
            |from: i32| i256::from_i128(10).checked_pow((scale - from).max(0) as u32).ok_or_else(decimal::overflow);
        match self.operator {
            Operator::Multiply => combine(left, right, result, multiply),
            Operator::Divide => {
                combine(left, right, result, |a, b| decimal::divide(a, b, scale - left_scale + right_scale))
            }
            operator => {
                let left_power = power(left_scale)?;
                let right_power = power(right_scale)?;
                let right_power = if operator == Operator::Minus { right_power.wrapping_neg() } else { right_power };
                let add = |a, b| {
                    multiply(a, left_power)?.checked_add(multiply(b, right_power)?).ok_or_else(decimal::overflow)
                };
                combine(left, right, result, add)
            }
        }
    }
}

/// Checked multiplication. Most 256-bit values fit 64 bits, and then one machine multiplication is enough.
#[inline]
fn multiply(a: i256, b: i256) -> Result<i256> {
    let narrow = |value: i256| i64::try_from(value.to_i128()?).ok().map(i128::from);
    match (narrow(a), narrow(b)) {
        (Some(a), Some(b)) => Ok(i256::from_i128(a * b)),
        _ => a.checked_mul(b).ok_or_else(decimal::overflow),
    }
}

#[inline]
fn combine(
    left: &ArrayRef,
    right: &ArrayRef,
    result: &DataType,
    compute: impl Fn(i256, i256) -> Result<i256>,
) -> Result<ArrayRef> {
    fn reader(array: &ArrayRef) -> impl Fn(usize) -> i256 {
        let narrow = array.as_primitive_opt::<Decimal128Type>().map(|array| &array.values()[..]);
        let wide = array.as_primitive_opt::<Decimal256Type>().map_or(&[][..], |array| array.values());
        move |row| narrow.map_or_else(|| wide[row], |narrow| i256::from_i128(narrow[row]))
    }

    let nulls = NullBuffer::union(left.nulls(), right.nulls());
    let a = reader(left);
    let b = reader(right);
    if nulls.is_some() || matches!(result, DataType::Decimal128(..)) {
        let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        return decimal::array(
            (0..left.len()).map(|row| is_valid(row).then(|| compute(a(row), b(row))).transpose()),
            result,
        );
    }
    let mut values = Vec::with_capacity(left.len());
    for row in 0..left.len() {
        values.push(compute(a(row), b(row))?);
    }
    Ok(Arc::new(Decimal256Array::new(values.into(), None).with_data_type(result.clone())))
}
