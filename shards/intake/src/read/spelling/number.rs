//! A number as its decimal digits, so that reading one loses nothing.

use std::borrow::Cow;
use std::str::FromStr;

/// The character before a number's fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::read) enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    pub const ALL: [Self; 2] = [Self::Point, Self::Comma];

    /// The mark as it is written.
    pub fn character(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }
}

/// A decimal number, held as text. Its magnitude is `whole.fraction` × 10^`exponent`. `whole` and `fraction` contain
/// only ASCII digits.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::read) struct Number<'a> {
    pub negative: bool,
    pub whole: Cow<'a, str>,
    pub fraction: &'a str,
    pub exponent: i32,
}

impl Number<'_> {
    /// Returns how many digits are before the decimal point, once the exponent is applied.
    pub fn whole_digits(&self) -> usize {
        self.whole.len().saturating_add_signed(self.exponent as isize)
    }

    /// Returns how many digits are after the decimal point once the exponent is applied, counting trailing zeros.
    pub fn places(&self) -> usize {
        self.fraction.len().saturating_add_signed(-(self.exponent as isize))
    }

    /// Returns the number times 10^`scale`, or `None` if the result is not an integer or overflows an `i128`.
    pub fn scaled(&self, scale: i8) -> Option<i128> {
        let shift = i64::from(scale) + i64::from(self.exponent) - self.fraction.len() as i64;
        let kept = (self.whole.len() + self.fraction.len()).saturating_sub(shift.min(0).unsigned_abs() as usize);
        let mut digits = self.whole.bytes().chain(self.fraction.bytes()).map(|digit| digit - b'0');
        // Add up the first 19 digits in a `u64`, which they cannot overflow, because checked 128-bit arithmetic is
        // slow.
        let mut size = i128::from(digits.by_ref().take(kept.min(19)).fold(0, |sum, digit| sum * 10 + u64::from(digit)));
        for digit in digits.by_ref().take(kept.saturating_sub(19)) {
            size = size.checked_mul(10)?.checked_add(digit.into())?;
        }
        if digits.any(|digit| digit != 0) {
            return None;
        }
        if shift > 0 && size != 0 {
            size = size.checked_mul(10_i128.checked_pow(shift as u32)?)?;
        }
        Some(if self.negative { -size } else { size })
    }

    /// The nearest float.
    pub fn float<F: FromStr>(&self) -> Option<F> {
        let sign = if self.negative { "-" } else { "" };
        format!("{sign}0{}.{}e{}", self.whole, self.fraction, self.exponent).parse().ok()
    }
}

/// Parses a number as a program writes it (`-12.50`, `.5`, `+1E-7`), and multiplies it by ten to the `scale`. Returns
/// `None` unless the result is a whole number that fits, so nothing is ever rounded.
///
/// `backsight_key::Decimal` parses the same syntax, but the two parsers are separate on purpose. `Decimal` keeps any
/// number of digits as text, for keys, and its crate must not depend on Arrow and Parquet, which this crate does.
pub fn parse_scaled(text: &str, scale: i8) -> Option<i128> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if (whole.is_empty() && fraction.is_empty()) || !all_digits(whole) || !all_digits(fraction) {
        return None;
    }
    Number { negative: text.starts_with('-'), whole: whole.into(), fraction, exponent: exponent.parse().ok()? }
        .scaled(scale)
}

pub(in crate::read) fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Parses a string of one to nine digits. Returns `None` for any other string.
pub(super) fn small(digits: &str) -> Option<u32> {
    ((1..=9).contains(&digits.len()) && all_digits(digits)).then(|| digits.parse().ok())?
}

/// The leading digits, and the rest.
pub(super) fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parse_scaled_is_exact_or_refuses() {
        for (text, scaled) in [("-12.50", -1250), (".5", 50), ("5.", 500), ("+1E-2", 1), ("007", 700), ("0e99999", 0)] {
            assert_eq!(parse_scaled(text, 2), Some(scaled), "{text}");
        }
        for text in ["", ".", "-", "e5", "1e", "+-1", " 1", "1,0", "1.2.3", "0.001", "1e37", "1e-2147483648"] {
            assert_eq!(parse_scaled(text, 2), None, "{text}");
        }
    }
}
