//! Exact decimal numbers of any length, with one representation for each value.

use std::fmt;
use std::str::FromStr;

use crate::KeyError;

/// The most padding zeros that `Display` writes. A number that needs more is written with an exponent.
const MAX_PADDING: usize = 40;

/// The number `±0.digits × 10^exponent`. Each number has one representation, so `1.5`, `1.50` and `15e-1` all parse to
/// equal structs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Decimal {
    negative: bool,
    exponent: i32,
    /// ASCII digits, of which neither the first nor the last is `0`. Empty for zero.
    digits: String,
}

impl Decimal {
    /// Zero, which has no sign.
    pub const ZERO: Self = Self { negative: false, exponent: 0, digits: String::new() };

    /// Builds a number other than zero. Returns `None` if `digits` is empty, holds anything but digits, or starts or
    /// ends with `0`.
    pub(crate) fn from_parts(negative: bool, exponent: i32, digits: String) -> Option<Self> {
        let normal = !digits.is_empty() && all_digits(&digits) && !digits.starts_with('0') && !digits.ends_with('0');
        normal.then_some(Self { negative, exponent, digits })
    }

    /// Whether the number is negative, then its exponent and its digits. `None` for zero.
    pub(crate) fn parts(&self) -> Option<(bool, i32, &str)> {
        (!self.digits.is_empty()).then_some((self.negative, self.exponent, &self.digits))
    }
}

/// Accepts a sign, digits with at most one point among them, and an exponent: `-12.50`, `.5`, `5.`, `+1E-7`. Unlike the
/// file reader's parser, which produces 128-bit integers, this one keeps any number of digits.
impl FromStr for Decimal {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let (negative, text) = split_sign(text);
        let (mantissa, power) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let written = [whole, fraction].concat();
        if written.is_empty() || !all_digits(&written) {
            return Err(KeyError::InvalidDecimal("expected a number such as 12, -1.50 or 3e-7"));
        }
        let power = parse_power(power)?;

        let significant = written.trim_start_matches('0');
        if significant.is_empty() {
            return Ok(Self::ZERO);
        }
        let point = significant.len() as i64 - fraction.len() as i64;
        let exponent = i32::try_from(power.saturating_add(point))
            .map_err(|_| KeyError::InvalidDecimal("the exponent does not fit 32 bits"))?;
        Ok(Self { negative, exponent, digits: significant.trim_end_matches('0').to_owned() })
    }
}

/// Writes text that parses back to the same number. It uses an exponent, as in `1.5e100`, only if the number would
/// otherwise need more than `MAX_PADDING` zeros.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((negative, exponent, digits)) = self.parts() else {
            return f.pad_integral(true, "", "0");
        };
        let shift = exponent.unsigned_abs() as usize;
        let magnitude = if exponent <= 0 && shift <= MAX_PADDING {
            format!("0.{}{digits}", "0".repeat(shift))
        } else if exponent > 0 && shift < digits.len() {
            format!("{}.{}", &digits[..shift], &digits[shift..])
        } else if exponent > 0 && shift - digits.len() <= MAX_PADDING {
            format!("{digits}{}", "0".repeat(shift - digits.len()))
        } else {
            let (first, rest) = digits.split_at(1);
            let point = if rest.is_empty() { "" } else { "." };
            format!("{first}{point}{rest}e{}", i64::from(exponent) - 1)
        };
        f.pad_integral(!negative, "", &magnitude)
    }
}

/// Parses the exponent after `e`. A huge one saturates instead of failing, because only the caller knows whether it
/// matters: `0e99999999999999999999` is still zero.
fn parse_power(text: &str) -> Result<i64, KeyError> {
    let (negative, digits) = split_sign(text);
    if digits.is_empty() || !all_digits(digits) {
        return Err(KeyError::InvalidDecimal("the exponent is not an integer"));
    }
    let magnitude = digits.parse().unwrap_or(i64::MAX);
    Ok(if negative { -magnitude } else { magnitude })
}

fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}

fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_number_is_one_value_with_one_text() {
        for (shown, spellings) in [
            ("0", &["-0", "+0.000", ".0", "0e99999999999999999999"][..]),
            ("1.5", &["1.50", "+001.5", "15e-1", ".15E+1"]),
            ("-1200", &["-1200.", "-1.2e3"]),
            ("0.005", &["5e-3", ".00500"]),
            ("10000000000000000000000000000000000000000", &["1e40"]),
            ("1e41", &["10e40"]),
            ("-1.25e-100", &["-125e-102"]),
            ("9e2147483646", &["0.9e2147483647", "0.009e2147483649"]),
            ("1e-2147483649", &["0.1e-2147483648"]),
        ] {
            let number: Decimal = shown.parse().unwrap();
            assert_eq!(number.to_string(), shown);
            for spelling in spellings {
                assert_eq!(spelling.parse(), Ok(number.clone()), "{spelling}");
            }
        }
    }

    #[test]
    fn other_text_is_refused() {
        let misspelt =
            ["", "-", ".", "e5", "1e", "1e+", "1e1.5", "1e2e3", "1.2.3", "+-1", " 1", "1,0", "NaN", "inf", "١"];
        let out_of_range = ["1e2147483647", "1e-2147483650", "1e99999999999999999999", ".01e-99999999999999999999"];
        for text in misspelt.into_iter().chain(out_of_range) {
            assert!(matches!(text.parse::<Decimal>(), Err(KeyError::InvalidDecimal(_))), "{text:?}");
        }
    }
}
