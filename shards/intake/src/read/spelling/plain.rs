//! The *plain* spellings of numbers, booleans, dates and timestamps: the strict forms that programs write, from which a
//! column's type may be inferred. None depends on a locale.

use chrono::{DateTime, NaiveDate, TimeDelta, Utc};

use super::number::{DecimalMark, Number, all_digits, split_digits};

/// Parses a number in the strict form from which a numeric type may be inferred, such as `-12.5`. Rejects a leading
/// zero or plus sign, which suggests an id or a phone number, and an exponent, since `1e5` may be part of a hash.
#[inline]
pub(in crate::read) fn number(cell: &str, mark: DecimalMark) -> Option<Number<'_>> {
    let unsigned = cell.strip_prefix('-');
    let (whole, rest) = split_digits(unsigned.unwrap_or(cell));
    let fraction = match rest {
        "" if cell == "-0" => return None,
        "" => "",
        _ => rest.strip_prefix(mark.character()).filter(|digits| !digits.is_empty() && all_digits(digits))?,
    };
    let is_plain = whole == "0" || !(whole.is_empty() || whole.starts_with('0'));
    is_plain.then(|| Number { negative: unsigned.is_some(), whole: whole.into(), fraction, exponent: 0 })
}

/// A number of at most 18 digits, written with nothing but a minus sign, digits and a decimal mark.
#[derive(Clone, Copy)]
pub(in crate::read) struct ShortNumber {
    /// The digits as an integer, ignoring the decimal mark.
    digits: i64,
    pub places: usize,
}

impl ShortNumber {
    /// Returns the number times 10^`scale`, or `None` if it has more than `scale` decimal places or the result
    /// overflows an `i64`.
    #[inline]
    pub fn scaled(self, scale: i8) -> Option<i64> {
        let shift = usize::try_from(scale).ok()?.checked_sub(self.places)?;
        self.digits.checked_mul(10_i64.checked_pow(shift as u32)?)
    }
}

/// The fast path of [`number`], for at most 18 digits. It is a separate function because it runs for every numeric
/// cell: it validates and converts in one pass with 64-bit arithmetic. A property test checks that the two functions
/// agree.
#[inline(always)]
pub(in crate::read) fn short_number(cell: &str, mark: DecimalMark) -> Option<ShortNumber> {
    let bytes = cell.as_bytes();
    let mark = mark.character() as u8;
    let is_negative = *bytes.first()? == b'-';
    let unsigned = &bytes[usize::from(is_negative)..];
    let mut size = 0_i64;
    let mut whole = unsigned.len();
    for (at, &byte) in unsigned.iter().enumerate() {
        match byte.wrapping_sub(b'0') {
            digit @ ..10 => size = size.wrapping_mul(10).wrapping_add(digit.into()),
            _ if byte == mark && whole == unsigned.len() && at + 1 < unsigned.len() => whole = at,
            _ => return None,
        }
    }
    let is_plain = (whole == 1 || (whole > 1 && unsigned[0] != b'0')) && cell != "-0";
    let digits = if is_negative { size.wrapping_neg() } else { size };
    let places = unsigned.len().saturating_sub(whole + 1);
    (is_plain && unsigned.len() <= 18).then_some(ShortNumber { digits, places })
}

pub(in crate::read) fn boolean(cell: &str) -> Option<bool> {
    match cell {
        "true" | "True" | "TRUE" => Some(true),
        "false" | "False" | "FALSE" => Some(false),
        _ => None,
    }
}

/// Parses a date written as `YYYY-MM-DD`.
#[inline]
pub(in crate::read) fn date(cell: &str) -> Option<NaiveDate> {
    let &[y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2] = cell.as_bytes() else { return None };
    NaiveDate::from_ymd_opt(digits(&[y1, y2, y3, y4])? as i32, digits(&[m1, m2])?, digits(&[d1, d2])?)
}

pub(in crate::read) struct Timestamp {
    /// A timestamp without a zone is taken to be in UTC.
    pub instant: DateTime<Utc>,
    pub zoned: bool,
}

/// Parses a timestamp: a date, `T` or a space, `HH:MM:SS`, then optionally up to nine decimals, and `Z` or an offset.
pub(in crate::read) fn timestamp(cell: &str) -> Option<Timestamp> {
    let (day, rest) = cell.split_at_checked("YYYY-MM-DD".len())?;
    let &[b'T' | b' ', h1, h2, b':', m1, m2, b':', s1, s2, ref rest @ ..] = rest.as_bytes() else { return None };
    let (nanos, zone) = match rest.strip_prefix(b".") {
        Some(rest) => {
            let (decimals, zone) = rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
            if !(1..=9).contains(&decimals.len()) {
                return None;
            }
            (digits(decimals)? * 10_u32.pow(9 - decimals.len() as u32), zone)
        }
        None => (0, rest),
    };
    let local = date(day)?.and_hms_nano_opt(digits(&[h1, h2])?, digits(&[m1, m2])?, digits(&[s1, s2])?, nanos)?;
    Some(Timestamp { instant: local.checked_sub_signed(offset(zone)?)?.and_utc(), zoned: !zone.is_empty() })
}

pub(super) fn offset(zone: &[u8]) -> Option<TimeDelta> {
    let (sign, hours, minutes) = match *zone {
        [] | [b'Z'] => return Some(TimeDelta::zero()),
        [sign, h1, h2] => (sign, digits(&[h1, h2])?, 0),
        [sign, h1, h2, b':', m1, m2] | [sign, h1, h2, m1, m2] => (sign, digits(&[h1, h2])?, digits(&[m1, m2])?),
        _ => return None,
    };
    let size = (hours < 24 && minutes < 60).then(|| TimeDelta::minutes(i64::from(hours * 60 + minutes)))?;
    match sign {
        b'+' => Some(size),
        b'-' => Some(-size),
        _ => None,
    }
}

/// Parses at most nine ASCII digits as a number.
#[inline(always)]
fn digits(bytes: &[u8]) -> Option<u32> {
    bytes.iter().try_fold(0, |sum, &byte| Some(sum * 10 + char::from(byte).to_digit(10)?))
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn a_short_number_is_the_plain_number(cell in "-?[0-9]{0,3}[.,x]?[0-9]{0,17}[.]?", scale in -1..20_i8) {
        let short = short_number(&cell, DecimalMark::Point);
        let number = number(&cell, DecimalMark::Point).filter(|_| cell.trim_start_matches('-').len() <= 18);
        assert_eq!(short.map(|short| short.places), number.as_ref().map(Number::places));
        if let Some(value) = short.and_then(|short| short.scaled(scale)) {
            assert_eq!(Some(value.into()), number.unwrap().scaled(scale));
        }
    }
}
