//! Formats the values that JSON has no type for: dates, times, decimals and bytes.

use std::fmt::Write;

use arrow::datatypes::{TimeUnit, i256};
use chrono::{DateTime, NaiveTime};

use crate::casts::ticks_per_second;

/// The meaning of the integers (*ticks*) in an Arrow column of dates or times.
#[derive(Clone, Copy)]
pub(super) enum Temporal {
    Date { ticks_per_day: i64 },
    Time(TimeUnit),
    Timestamp { unit: TimeUnit, zoned: bool },
    Duration(TimeUnit),
}

impl Temporal {
    /// Appends a value in ISO 8601. Equal values give equal text, whatever the column's unit or zone. Returns `None`
    /// for a value outside the calendar's range.
    pub fn format(self, ticks: i64, out: &mut String) -> Option<()> {
        // Chrono's `Debug` forms are ISO 8601, with 0, 3, 6 or 9 decimals as the value needs.
        match self {
            Self::Date { ticks_per_day } => {
                let seconds = ticks.div_euclid(ticks_per_day).checked_mul(86_400)?;
                write!(out, "{:?}", DateTime::from_timestamp(seconds, 0)?.date_naive())
            }
            Self::Time(unit) => {
                let (seconds, nanos) = split(ticks, unit);
                write!(out, "{:?}", NaiveTime::from_num_seconds_from_midnight_opt(seconds.try_into().ok()?, nanos)?)
            }
            Self::Timestamp { unit, zoned } => {
                let (seconds, nanos) = split(ticks, unit);
                let zone = if zoned { "Z" } else { "" };
                write!(out, "{:?}{zone}", DateTime::from_timestamp(seconds, nanos)?.naive_utc())
            }
            Self::Duration(unit) => {
                let (seconds, nanos) = split(ticks.checked_abs()?, unit);
                let size = format!("{seconds}.{nanos:09}");
                let sign = if ticks < 0 { "-" } else { "" };
                write!(out, "{sign}PT{}S", size.trim_end_matches('0').trim_end_matches('.'))
            }
        }
        .ok()
    }
}

/// Whole seconds, rounded down, and the nanoseconds left.
fn split(ticks: i64, unit: TimeUnit) -> (i64, u32) {
    let per_second = ticks_per_second(unit);
    (ticks.div_euclid(per_second), (ticks.rem_euclid(per_second) * (1_000_000_000 / per_second)) as u32)
}

/// Appends a decimal without an exponent, and with `scale` digits after the point.
pub(super) fn decimal(unscaled: i256, scale: i8, out: &mut String) {
    let signed = unscaled.to_i128().map_or_else(|| unscaled.to_string(), |small| small.to_string());
    let digits = signed.trim_start_matches('-');
    if unscaled.is_negative() {
        out.push('-');
    }
    let places = usize::from(scale.unsigned_abs());
    if scale > 0 {
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
        _ = write!(out, "{whole:0>1}.{fraction:0>places$}");
    } else {
        out.push_str(digits);
        out.extend(std::iter::repeat_n('0', if digits == "0" { 0 } else { places }));
    }
}

pub(super) fn hex(bytes: &[u8], out: &mut String) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    out.extend(bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|half| char::from(DIGITS[usize::from(half)])));
}
