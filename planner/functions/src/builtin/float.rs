//! Canonical forms of floats and intervals, so that equal values compare, group and sort as equal.
//!
//! Among floats, −0.0 is 0.0, and there is one NaN, which is greater than every number. Intervals compare by their
//! length. `min` and `max` of floats are here too.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::state::{AggregateState, DualAccumulator, StateAccumulator};

/// Maps every NaN to the same NaN, and -0 to 0, so that equal values have equal bits.
pub fn canonical(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value + 0.0 }
}

pub(super) static CANONICAL_VALUE: LazyLock<ScalarUDF> =
    LazyLock::new(|| CanonicalValue(Signature::any(1, Volatility::Immutable)).into());

const DAY_NANOS: i128 = super::DAY_NANOS as i128;

/// The length of an interval. As in PostgreSQL, a month counts 30 days.
pub(super) fn span_nanos(interval: IntervalMonthDayNano) -> i128 {
    (i128::from(interval.months) * 30 + i128::from(interval.days)) * DAY_NANOS + i128::from(interval.nanoseconds)
}

/// Carries nanoseconds into days, and days into months. Arrow compares intervals field by field, which orders them by
/// length only in this form.
fn carried(interval: IntervalMonthDayNano) -> IntervalMonthDayNano {
    let days = span_nanos(interval).div_euclid(DAY_NANOS);
    let nanos = span_nanos(interval).rem_euclid(DAY_NANOS);
    let months = days.div_euclid(30).clamp(i32::MIN.into(), i32::MAX.into());
    IntervalMonthDayNano::new(months as i32, days.rem_euclid(30) as i32, nanos as i64)
}

/// The same values, with equal floats or intervals made identical, as comparing, grouping and sorting need.
pub fn canonical_value(value: Expr) -> Expr {
    CANONICAL_VALUE.call(vec![value])
}

/// Unwraps a call of [`canonical_value`]. Any other expression is returned as it is.
pub fn without_canonical(expr: &Expr) -> &Expr {
    match expr {
        Expr::ScalarFunction(call) if call.name() == CANONICAL_VALUE.name() => &call.args[0],
        other => other,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CanonicalValue(Signature);

impl ScalarUDFImpl for CanonicalValue {
    fn name(&self) -> &str {
        "canonical_value"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values: ArrayRef = match call.return_type() {
            float if float.is_floating() => {
                let values = cast(&call.args[0].to_array(call.number_rows)?, &DataType::Float64)?;
                Arc::new(values.as_primitive::<Float64Type>().unary::<_, Float64Type>(canonical))
            }
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                let values = call.args[0].to_array(call.number_rows)?;
                Arc::new(
                    values.as_primitive::<IntervalMonthDayNanoType>().unary::<_, IntervalMonthDayNanoType>(carried),
                )
            }
            _ => return Ok(call.args[0].clone()),
        };
        Ok(ColumnarValue::Array(cast(&values, call.return_type())?))
    }
}

/// The state of `min` or `max`. DataFusion's versions keep or drop a NaN according to its position in the group.
#[derive(Clone, Default)]
struct Extreme<const GREATEST: bool>(Option<f64>);

impl<const GREATEST: bool> AggregateState for Extreme<GREATEST> {
    type Input = Float64Type;
    const RETRACTS: bool = false;

    #[inline]
    fn add(&mut self, value: f64, _: f64, _: i64) {
        let value = canonical(value);
        if self.0.is_none_or(|best| value.total_cmp(&best).is_gt() == GREATEST) {
            self.0 = Some(value);
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.0.iter().flat_map(|best| best.to_le_bytes()));
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        bytes.as_chunks().0.iter().for_each(|best| self.add(f64::from_le_bytes(*best), 0.0, 1));
        Some(())
    }
}

pub(super) fn extreme<const GREATEST: bool>(result: DataType) -> Box<dyn DualAccumulator> {
    StateAccumulator::boxed(move |groups: &[Extreme<GREATEST>]| {
        let best: ArrayRef = Arc::new(groups.iter().map(|group| group.0).collect::<Float64Array>());
        Ok(cast(&best, &result)?)
    })
}
