//! The spellings that make a cell plainly a number, a boolean, a date or a timestamp. None depends on a locale.

use chrono::{DateTime, NaiveDate, TimeDelta, Utc};

use super::number::{Mark, Number, all_digits, split_digits};

/// A leading zero or plus sign marks a code or a phone number, and an exponent may be a hash, so none is a number.
#[inline]
pub(in crate::read) fn number(cell: &str, mark: Mark) -> Option<Number<'_>> {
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

pub(in crate::read) fn boolean(cell: &str) -> Option<bool> {
    match cell {
        "true" | "True" | "TRUE" => Some(true),
        "false" | "False" | "FALSE" => Some(false),
        _ => None,
    }
}

/// `YYYY-MM-DD`.
pub(in crate::read) fn date(cell: &str) -> Option<NaiveDate> {
    let &[y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2] = cell.as_bytes() else { return None };
    NaiveDate::from_ymd_opt(digits(&[y1, y2, y3, y4])? as i32, digits(&[m1, m2])?, digits(&[d1, d2])?)
}

pub(in crate::read) struct Timestamp {
    /// As if in UTC when there is no zone.
    pub instant: DateTime<Utc>,
    pub zoned: bool,
}

/// A date, `T` or a space, `HH:MM:SS`, then optionally up to nine decimals, and `Z` or an offset.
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

/// The value of at most nine digits.
fn digits(bytes: &[u8]) -> Option<u32> {
    bytes.iter().try_fold(0, |sum, &byte| Some(sum * 10 + char::from(byte).to_digit(10)?))
}
