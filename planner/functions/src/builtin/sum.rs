//! Exact sums and averages of integers, decimals and floats.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{ArrayRef, ArrowPrimitiveType, Float64Array, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type, UInt64Type, i256};
use datafusion::common::{exec_datafusion_err, plan_err};
use datafusion::error::Result;
use num_bigint::BigInt;

use super::decimal::{self, Digits};
use super::exact::{Dyadic, ExactSum};
use super::state::{AggregateState, DualAccumulator, StateAccumulator};

/// An integer that is at most 256 bits wide.
trait Widen {
    fn widen(self) -> i256;
}

macro_rules! widen {
    ($($narrow:ty),*) => { $(impl Widen for $narrow {
        #[inline]
        fn widen(self) -> i256 {
            i256::from_i128(self.into())
        }
    })* };
}
widen!(i64, u64, i128);

impl Widen for i256 {
    #[inline]
    fn widen(self) -> i256 {
        self
    }
}

/// A running sum of integers or unscaled decimals. Only the final result must fit its type, so overflow does not depend
/// on the order of the rows.
struct Total<T> {
    sum: i256,
    /// How many times `sum` has wrapped upwards, minus how many times downwards.
    wraps: i64,
    count: i64,
    input: PhantomData<fn() -> T>,
}

impl<T> Clone for Total<T> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<T> Default for Total<T> {
    fn default() -> Self {
        Self { sum: i256::ZERO, wraps: 0, count: 0, input: PhantomData }
    }
}

impl<T> Total<T> {
    #[inline]
    fn add_wrapping(&mut self, term: i256) {
        let sum = self.sum.wrapping_add(term);
        if self.sum.is_negative() == term.is_negative() && sum.is_negative() != term.is_negative() {
            self.wraps += if term.is_negative() { -1 } else { 1 };
        }
        self.sum = sum;
    }

    fn big(&self) -> BigInt {
        decimal::to_big(self.sum) + (BigInt::from(self.wraps) << 256)
    }
}

impl<T: ArrowPrimitiveType<Native: Widen>> AggregateState for Total<T> {
    type Input = T;

    #[inline]
    fn add(&mut self, value: T::Native, _: T::Native, times: i64) {
        let term = if times > 0 { value.widen() } else { value.widen().wrapping_neg() };
        if size_of::<T::Native>() < size_of::<i256>() {
            self.sum = self.sum.wrapping_add(term)
        } else {
            self.add_wrapping(term)
        }
        self.count += times;
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice([self.count, self.wraps].map(i64::to_le_bytes).as_flattened());
        out.extend_from_slice(&self.sum.to_le_bytes());
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        let (count, rest) = bytes.split_first_chunk()?;
        let (wraps, sum) = rest.split_first_chunk()?;
        self.add_wrapping(i256::from_le_bytes(sum.try_into().ok()?));
        self.wraps += i64::from_le_bytes(*wraps);
        self.count += i64::from_le_bytes(*count);
        Some(())
    }
}

#[derive(Clone, Default)]
struct FloatTotal {
    sum: ExactSum,
    count: i64,
}

impl AggregateState for FloatTotal {
    type Input = Float64Type;
    const HEAP_BYTES: usize = 64;

    #[inline]
    fn add(&mut self, value: f64, _: f64, times: i64) {
        self.sum.add(value, times);
        self.count += times;
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.count.to_le_bytes());
        self.sum.write(out);
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        let (count, sum) = bytes.split_first_chunk()?;
        self.count += i64::from_le_bytes(*count);
        self.sum.merge(sum).map(drop)
    }
}

pub(super) fn result_type(input: &DataType, is_average: bool) -> Result<DataType> {
    Ok(match Digits::of_decimal(input) {
        Some(digits) if is_average => digits.quotient(Digits::COUNT),
        Some(digits) => digits.sum(),
        None if input.is_floating() || (is_average && input.is_integer()) => DataType::Float64,
        None if input.is_integer() || input.is_null() => DataType::Int64,
        None if matches!(input, DataType::Duration(_)) => input.clone(),
        None if input.is_string() => {
            return plan_err!("sum and avg take numbers, not text; cast it, as in (attrs->>'price')::decimal(18,2)");
        }
        None => return plan_err!("sum and avg take numbers, not {input}"),
    })
}

pub(super) fn accumulator(input: &DataType, is_average: bool) -> Result<Box<dyn DualAccumulator>> {
    let scale = Digits::of_decimal(input).map_or(0, |digits| digits.scale);
    let result = result_type(input, is_average)?;
    Ok(match input {
        DataType::Decimal256(..) => totals::<Decimal256Type>(scale, result, is_average),
        DataType::Decimal128(..) => totals::<Decimal128Type>(scale, result, is_average),
        DataType::UInt64 => totals::<UInt64Type>(scale, result, is_average),
        _ if !input.is_floating() => totals::<Int64Type>(scale, result, is_average),
        _ => StateAccumulator::boxed(move |totals: &[FloatTotal]| {
            let value =
                |total: &FloatTotal| total.sum.divided_by(if is_average { total.count.cast_unsigned() } else { 1 });
            Ok(Arc::new(totals.iter().map(|total| (total.count > 0).then(|| value(total))).collect::<Float64Array>()))
        }),
    })
}

fn totals<T: ArrowPrimitiveType<Native: Widen>>(
    scale: i32,
    result: DataType,
    is_average: bool,
) -> Box<dyn DualAccumulator> {
    StateAccumulator::boxed(move |totals: &[Total<T>]| -> Result<ArrayRef> {
        if result == DataType::Float64 {
            let average = |total: &Total<T>| Dyadic::whole(total.big()).over(&Dyadic::whole(total.count));
            return Ok(Arc::new(totals.iter().map(average).collect::<Float64Array>()));
        }
        let shift = Digits::of_decimal(&result).map_or(0, |digits| digits.scale) - scale;
        let too_large = || exec_datafusion_err!("a sum does not fit {result}");
        let value = |total: &Total<T>| match Some(total.sum).filter(|_| total.wraps == 0).ok_or_else(too_large)? {
            sum if is_average => decimal::divide(sum, total.count.widen(), shift),
            sum => Ok(sum),
        };
        let values = totals.iter().map(|total| (total.count > 0).then(|| value(total)).transpose());
        if Digits::of_decimal(&result).is_some() {
            return decimal::array(values, &result);
        }
        let narrow = |value: i256| value.to_i128().and_then(|value| i64::try_from(value).ok()).ok_or_else(too_large);
        Ok(cast(&values.map(|value| value?.map(narrow).transpose()).collect::<Result<Int64Array>>()?, &result)?)
    })
}
