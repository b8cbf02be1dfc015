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

    pub fn character(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }
}

/// `whole.fraction` times ten to the `exponent`. Both parts hold only ASCII digits.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::read) struct Number<'a> {
    pub negative: bool,
    pub whole: Cow<'a, str>,
    pub fraction: &'a str,
    pub exponent: i16,
}

impl Number<'_> {
    /// Digits before the point, once the exponent is applied.
    pub fn whole_digits(&self) -> usize {
        self.whole.len().saturating_add_signed(self.exponent.into())
    }

    /// Digits after the point as written, once the exponent is applied.
    pub fn places(&self) -> usize {
        self.fraction.len().saturating_add_signed(-isize::from(self.exponent))
    }

    /// The number times ten to the `scale`, if that is whole and fits.
    pub fn scaled(&self, scale: i8) -> Option<i128> {
        let shift = i64::from(scale) + i64::from(self.exponent) - self.fraction.len() as i64;
        let kept = (self.whole.len() + self.fraction.len()).saturating_sub(shift.min(0).unsigned_abs() as usize);
        let mut digits = self.whole.bytes().chain(self.fraction.bytes()).map(|digit| digit - b'0');
        // Checked 128-bit arithmetic is slow, and 19 digits cannot overflow 64 bits.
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

pub(in crate::read) fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The value of one to nine digits.
pub(super) fn small(digits: &str) -> Option<u32> {
    ((1..=9).contains(&digits.len()) && all_digits(digits)).then(|| digits.parse().ok())?
}

/// The leading digits, and the rest.
pub(super) fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}
