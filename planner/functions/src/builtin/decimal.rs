//! The result types of decimal arithmetic, and decimal division.
//!
//! Types widen, from 128 bits (38 digits) to 256 (76 digits), so that only a quotient is ever rounded.

use std::sync::Arc;

use arrow::array::{ArrayRef, Decimal128Array, Decimal256Array};
use arrow::datatypes::{DataType, Decimal128Type, DecimalType, i256};
use datafusion::common::{exec_datafusion_err, exec_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use num_bigint::{BigInt, BigUint, Sign};

const NARROW: i32 = 38;
const WIDE: i32 = 76;

const QUOTIENT_PLACES: i32 = 18;

/// The fewest decimal places in a quotient. If 38 digits leave room for fewer, the quotient gets 76 digits with 18
/// places instead, and the division fails if a value does not fit.
const MIN_PLACES: i32 = 6;

/// The precision and scale of an exact number.
#[derive(Clone, Copy, Debug)]
pub struct Digits {
    /// Digits in all.
    pub precision: i32,
    /// Digits after the point.
    pub scale: i32,
}

impl Digits {
    /// The precision and scale of a row count, for use as the divisor when finding the type of an average.
    pub(super) const COUNT: Self = Self { precision: 19, scale: 0 };

    pub(crate) fn of_decimal(data_type: &DataType) -> Option<Self> {
        match *data_type {
            DataType::Decimal32(precision, scale)
            | DataType::Decimal64(precision, scale)
            | DataType::Decimal128(precision, scale)
            | DataType::Decimal256(precision, scale) => Some(Self { precision: precision.into(), scale: scale.into() }),
            _ => None,
        }
    }

    /// The digits of a decimal or integer type, or `None` for any other type.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let of_integer = |bytes| match bytes {
            1 => 3,
            2 => 5,
            4 => 10,
            _ => 19 + i32::from(data_type.is_unsigned_integer()),
        };
        let integer = data_type.primitive_width().filter(|_| data_type.is_integer());
        Self::of_decimal(data_type).or(integer.map(|bytes| Self { precision: of_integer(bytes), scale: 0 }))
    }

    fn whole(self) -> i32 {
        self.precision - self.scale
    }

    pub(crate) fn data_type(self) -> DataType {
        match self.precision.max(self.scale) {
            precision @ ..=NARROW => DataType::Decimal128(precision as u8, self.scale as i8),
            precision => DataType::Decimal256(precision.min(WIDE) as u8, self.scale as i8),
        }
    }

    /// The type of `sum`, with room for ten billion of the largest values.
    pub(super) fn sum(self) -> DataType {
        Self { precision: if self.precision + 10 <= NARROW { NARROW } else { WIDE }, ..self }.data_type()
    }

    pub(super) fn plus(self, other: Self) -> DataType {
        let scale = self.scale.max(other.scale);
        Self { precision: self.whole().max(other.whole()) + 1 + scale, scale }.data_type()
    }

    pub(super) fn times(self, other: Self) -> Result<DataType> {
        match self.scale + other.scale {
            scale if scale.abs() <= WIDE => {
                Ok(Self { precision: self.precision + other.precision + 1, scale }.data_type())
            }
            scale => {
                plan_err!("a product would have {scale} decimal places, and the most is {WIDE}; cast a factor to fewer")
            }
        }
    }

    /// Returns the type of `self / divisor`: 38 digits, with as many decimal places as fit, up to 18. It is instead 76
    /// digits with 18 places if fewer than 6 places fit, or if the dividend's precision is 38 or more. Such a precision
    /// is often just the type's maximum, and says little about how large the values are.
    pub(super) fn quotient(self, divisor: Self) -> DataType {
        match (NARROW - self.whole() - divisor.scale).min(QUOTIENT_PLACES) {
            scale @ MIN_PLACES.. if self.precision < NARROW => Self { precision: NARROW, scale },
            _ => Self { precision: WIDE, scale: QUOTIENT_PLACES },
        }
        .data_type()
    }
}

pub(super) fn overflow() -> DataFusionError {
    exec_datafusion_err!("a decimal result has more than {WIDE} digits")
}

pub(super) fn to_big(value: i256) -> BigInt {
    BigInt::from_signed_bytes_le(&value.to_le_bytes())
}

/// `dividend * 10^shift / divisor`, rounded half to even.
pub(super) fn divide(dividend: i256, divisor: i256, shift: i32) -> Result<i256> {
    if divisor == i256::ZERO {
        return exec_err!("division by zero");
    }
    let scaled = |value: i256, shift: i32| {
        10_u128.checked_pow(shift.max(0) as u32)?.checked_mul(value.to_i128()?.unsigned_abs())
    };
    let magnitude = match (scaled(dividend, shift), scaled(divisor, -shift)) {
        (Some(top), Some(bottom)) => {
            let quotient = top / bottom;
            let rest = top % bottom;
            i256::from_parts(
                quotient + u128::from(rest > bottom - rest || (rest == bottom - rest && quotient % 2 == 1)),
                0,
            )
        }
        _ => {
            let scaled = |value, shift: i32| to_big(value).magnitude() * BigUint::from(10_u8).pow(shift.max(0) as u32);
            let top = scaled(dividend, shift);
            let bottom = scaled(divisor, -shift);
            let quotient = &top / &bottom;
            let twice_rest = (&top % &bottom) << 1_u8;
            let rounds_up = twice_rest > bottom || (twice_rest == bottom && quotient.bit(0));
            let mut bytes = BigInt::from_biguint(Sign::Plus, quotient + u8::from(rounds_up)).to_signed_bytes_le();
            bytes.resize(bytes.len().max(size_of::<i256>()), 0);
            i256::from_le_bytes(bytes.try_into().map_err(|_| overflow())?)
        }
    };
    Ok(if dividend.is_negative() == divisor.is_negative() { magnitude } else { magnitude.wrapping_neg() })
}

/// Unscaled values as an array of a decimal type.
pub(super) fn array(values: impl Iterator<Item = Result<Option<i256>>>, data_type: &DataType) -> Result<ArrayRef> {
    let DataType::Decimal128(precision, _) = *data_type else {
        return Ok(Arc::new(values.collect::<Result<Decimal256Array>>()?.with_data_type(data_type.clone())));
    };
    let narrow = |value: i256| {
        let value = value.to_i128().filter(|value| Decimal128Type::is_valid_decimal_precision(*value, precision));
        value.ok_or_else(|| exec_datafusion_err!("a decimal result has more than {precision} digits"))
    };
    Ok(Arc::new(
        values
            .map(|value| value?.map(narrow).transpose())
            .collect::<Result<Decimal128Array>>()?
            .with_data_type(data_type.clone()),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn halves_go_to_the_even_neighbour_whether_or_not_128_bits_hold_the_work() {
        for factor in [1, 10_i128.pow(36)].map(i256::from_i128).into_iter().chain([i256::from_parts(0, 1 << 60)]) {
            for (dividend, divisor, shift, want) in
                [(5, 2, 0, 2), (7, 2, 0, 4), (-5, 2, 0, -2), (1, -8, 2, -12), (2, 3, 3, 667), (35, 1, -1, 4)]
            {
                let [dividend, divisor] = [dividend, divisor].map(|value| i256::from_i128(value) * factor);
                assert_eq!(divide(dividend, divisor, shift).unwrap(), i256::from_i128(want));
            }
        }
        assert!(divide(i256::ONE, i256::ZERO, 0).is_err() && divide(i256::MAX, i256::ONE, 1).is_err());
    }
}
