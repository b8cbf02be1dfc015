//! Sums of floats with no rounding until the end, so that the result is identical in any order of addition.

use num_bigint::{BigInt, BigUint, Sign};

/// A fixed-point number as wide as its terms need: digit `i` counts units of `2^(64 * (first + i))`.
///
/// Each digit has 64 spare bits, so carries wait until the value is read.
#[derive(Clone, Debug, Default)]
pub(crate) struct ExactSum {
    first: i32,
    digits: Vec<i128>,
    /// How many of its terms are NaN, infinity and minus infinity.
    specials: [i64; 3],
}

/// A finite float as `mantissa * 2^exponent`.
fn split(value: f64) -> (i64, i32) {
    let biased = (value.to_bits() >> 52 & 0x7ff) as i32;
    let fraction = (value.to_bits() & ((1 << 52) - 1)) as i64;
    let (mantissa, exponent) = if biased == 0 { (fraction, -1074) } else { (fraction | 1 << 52, biased - 1075) };
    (if value < 0.0 { -mantissa } else { mantissa }, exponent)
}

impl ExactSum {
    /// Adds a term if `times` is 1, or retracts it if `times` is -1.
    #[inline]
    pub(crate) fn add(&mut self, value: f64, times: i64) {
        if value.is_finite() {
            let (mantissa, exponent) = split(value);
            self.add_scaled(mantissa * times, exponent);
        } else {
            self.specials[if value.is_nan() { 0 } else { 1 + usize::from(value < 0.0) }] += times;
        }
    }

    /// Like [`add`](Self::add), for the exact product of two floats.
    #[inline]
    pub(crate) fn add_product(&mut self, a: f64, b: f64, times: i64) {
        if !a.is_finite() || !b.is_finite() {
            return self.add(f64::NAN, times);
        }
        let (a, a_exponent) = split(a);
        let (b, b_exponent) = split(b);
        let product = i128::from(a * times) * i128::from(b);
        self.add_scaled((product & ((1 << 53) - 1)) as i64, a_exponent + b_exponent);
        self.add_scaled((product >> 53) as i64, a_exponent + b_exponent + 53);
    }

    #[inline]
    fn add_scaled(&mut self, mantissa: i64, exponent: i32) {
        if mantissa != 0 {
            let term = i128::from(mantissa) << (exponent & 63);
            let at = self.make_room(exponent >> 6, 2);
            self.digits[at] += i128::from(term as u64);
            self.digits[at + 1] += term >> 64;
        }
    }

    /// Grows `digits` so that it has `count` consecutive digits, the lowest of which counts units of `2^(64 * weight)`.
    /// Returns the index of that lowest digit.
    #[inline]
    fn make_room(&mut self, weight: i32, count: usize) -> usize {
        if self.digits.is_empty() {
            self.first = weight;
        } else if weight < self.first {
            self.digits.splice(..0, std::iter::repeat_n(0, (self.first - weight) as usize));
            self.first = weight;
        }
        let at = (weight - self.first) as usize;
        if self.digits.len() < at + count {
            self.digits.resize(at + count, 0);
        }
        at
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.specials.map(|count| u8::from(count > 0)));
        out.extend([self.digits.len() as u8, self.first as u8]);
        out.extend(self.digits.iter().flat_map(|digit| digit.to_le_bytes()));
    }

    /// Adds a sum that [`Self::write`] wrote, and returns the bytes after it.
    pub(crate) fn merge<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (&[nan, plus, minus, count, first], rest) = bytes.split_first_chunk()?;
        let (digits, rest) = rest.split_at_checked(usize::from(count) * size_of::<i128>())?;
        self.specials.iter_mut().zip([nan, plus, minus]).for_each(|(count, seen)| *count += i64::from(seen));
        if count > 0 {
            let at = self.make_room(first.cast_signed().into(), count.into());
            self.digits[at..]
                .iter_mut()
                .zip(digits.as_chunks().0)
                .for_each(|(sum, digit)| *sum += i128::from_le_bytes(*digit));
        }
        Some(rest)
    }

    /// The exact sum, or as `Err` the infinity or NaN that the terms add up to.
    pub(crate) fn value(&self) -> Result<Dyadic, f64> {
        let integer = || self.digits.iter().rev().fold(BigInt::ZERO, |sum, digit| (sum << 64) + digit);
        match self.specials {
            [0, 0, 0] => Ok(Dyadic { integer: integer(), exponent: 64 * i64::from(self.first) }),
            [0, _, 0] => Err(f64::INFINITY),
            [0, 0, _] => Err(f64::NEG_INFINITY),
            _ => Err(f64::NAN),
        }
    }

    /// The nearest float to the sum divided by `divisor`, which is not 0.
    pub(crate) fn divided_by(&self, divisor: u64) -> f64 {
        self.value().map_or_else(|special| special, |sum| nearest(&sum.integer, &divisor.into(), sum.exponent))
    }
}

/// A dyadic rational, `integer * 2^exponent`. It holds any product or difference of floats exactly.
#[derive(Clone, Debug)]
pub(crate) struct Dyadic {
    integer: BigInt,
    exponent: i64,
}

impl Dyadic {
    pub(crate) fn whole(integer: impl Into<BigInt>) -> Self {
        Self { integer: integer.into(), exponent: 0 }
    }

    pub(crate) fn is_negative(&self) -> bool {
        self.integer.sign() == Sign::Minus
    }

    pub(crate) fn times(&self, other: &Self) -> Self {
        Self { integer: &self.integer * &other.integer, exponent: self.exponent + other.exponent }
    }

    pub(crate) fn minus(&self, other: &Self) -> Self {
        let exponent = self.exponent.min(other.exponent);
        Self {
            integer: (&self.integer << (self.exponent - exponent)) - (&other.integer << (other.exponent - exponent)),
            exponent,
        }
    }

    /// The nearest float to the quotient, or `None` unless the divisor is positive.
    pub(crate) fn over(&self, divisor: &Self) -> Option<f64> {
        let is_positive = divisor.integer.sign() == Sign::Plus;
        is_positive.then(|| nearest(&self.integer, divisor.integer.magnitude(), self.exponent - divisor.exponent))
    }
}

/// The nearest float to `numerator / denominator * 2^exponent`, with ties to even.
fn nearest(numerator: &BigInt, denominator: &BigUint, exponent: i64) -> f64 {
    if numerator.sign() == Sign::NoSign {
        return 0.0;
    }
    // Scale the quotient to 62 or 63 bits. Its lowest bit is a sticky bit, set if the division left a remainder.
    let shift = 62 + denominator.bits() as i64 - numerator.bits() as i64;
    let top = numerator.magnitude() << shift.max(0);
    let bottom = denominator << (-shift).max(0);
    let quotient = &top / &bottom;
    let is_inexact = &quotient * &bottom != top;
    let quotient = u128::from(quotient.iter_u64_digits().next().unwrap_or(0) | u64::from(is_inexact));

    // Round at the float's last place. A normal float keeps 53 bits, and a subnormal fewer.
    let exponent = exponent - shift;
    let last_place = (exponent + i64::from(quotient.ilog2()) - 52).max(-1074);
    let dropped = (last_place - exponent).min(100);
    let kept = quotient >> dropped;
    let rest = quotient & ((1 << dropped) - 1);
    let half = 1 << (dropped - 1);
    let mantissa = kept + u128::from(rest > half || (rest == half && kept & 1 == 1));
    // Add the mantissa to the exponent bits. The exponent field is set one too low on purpose, because the mantissa's
    // leading 1 lands in that field and increments it. If rounding overflowed the mantissa, the carry increments the
    // exponent again, as it should.
    let bits = (((last_place + 1074) as u128) << 52) + mantissa;
    let magnitude = f64::from_bits(bits.min(f64::INFINITY.to_bits().into()) as u64);
    if numerator.sign() == Sign::Minus && magnitude != 0.0 { -magnitude } else { magnitude }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn sum(values: &[f64]) -> ExactSum {
        let mut sum = ExactSum::default();
        values.iter().for_each(|value| sum.add(*value, 1));
        sum
    }

    #[test]
    fn one_sum_product_or_quotient_is_what_the_processor_gives() {
        let rng = &mut StdRng::seed_from_u64(1);
        for round in 0..20_000 {
            let a = f64::from_bits(rng.random::<u64>() >> (round % 3 * 6));
            let b = f64::from_bits(a.to_bits() ^ rng.random::<u64>() >> rng.random_range(0..14));
            let divisor = rng.random_range(1..1_u64 << 40) >> rng.random_range(0..39) | 1;
            if a.is_finite() && b.is_finite() {
                assert_eq!(sum(&[a, b]).divided_by(1), a + b, "{a:e} + {b:e}");
                assert_eq!(sum(&[a]).divided_by(divisor), a / divisor as f64, "{a:e} / {divisor}");
                let mut product = sum(&[f64::NAN]);
                product.add_product(a, b / 1e150, 1);
                product.add(f64::NAN, -1);
                assert_eq!(product.divided_by(1), a * (b / 1e150), "{a:e} * {b:e}");
            }
        }
    }

    #[test]
    fn nothing_is_lost_between_terms_however_they_are_split() {
        let values = [f64::MAX, 1e-300, f64::MAX, 0.1, -f64::MAX, 5e-324, -0.1, -f64::MAX, -1e-300];
        for split in 0..values.len() {
            let mut left = sum(&values[split..]);
            let mut bytes = Vec::new();
            sum(&values[..split]).write(&mut bytes);
            assert_eq!(left.merge(&bytes), Some(&[][..]));
            assert_eq!(left.divided_by(1), 5e-324);
        }
        assert_eq!(sum(&[f64::MAX, f64::MAX]).divided_by(1), f64::INFINITY);
        assert!(sum(&[f64::INFINITY, 1.0, f64::NEG_INFINITY]).divided_by(1).is_nan());
    }
}
