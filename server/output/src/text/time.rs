//! Writes dates, times and periods in ISO 8601, over the whole range that Arrow can hold.

use arrow::array::timezone::Tz;
use arrow::datatypes::TimeUnit;
use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeZone};

use super::scalar::{integer, padded};

const DAY_SECONDS: i64 = 86_400;

/// The Gregorian calendar repeats every 400 years, which have this many days.
const CYCLE_DAYS: i64 = 146_097;

/// Appends the date that is `days` after 1970-01-01.
pub(super) fn date(days: i64, out: &mut Vec<u8>) {
    // chrono covers fewer years than Arrow does. So convert only the day's position within its 400-year cycle, and then
    // add the whole cycles back to the year.
    let date = NaiveDate::from_epoch_days(days.rem_euclid(CYCLE_DAYS) as i32).unwrap_or_default();
    let year = i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS);
    match year {
        ..0 => out.push(b'-'),
        0..10_000 => {}
        10_000.. => out.push(b'+'),
    }
    padded(year.unsigned_abs(), 4, out);
    for part in [date.month(), date.day()] {
        out.push(b'-');
        padded(part.into(), 2, out);
    }
}

/// Appends a `Date64`. Such a value should be a midnight; if it is not, its time of day is written too.
pub(super) fn date_of_millis(millis: i64, out: &mut Vec<u8>) {
    const DAY_MILLIS: i64 = DAY_SECONDS * 1000;
    if millis % DAY_MILLIS == 0 {
        date(millis / DAY_MILLIS, out);
    } else {
        timestamp(millis, TimeUnit::Millisecond, None, out);
    }
}

pub(super) fn time_of_day(ticks: i64, unit: TimeUnit, out: &mut Vec<u8>) {
    if ticks < 0 {
        out.push(b'-');
    }
    let (seconds, nanos) = split(ticks.unsigned_abs(), unit);
    clock(seconds, nanos, out);
}

/// Appends a timestamp as local time in `zone`, followed by the zone's offset. If `zone` is `None`, no offset is
/// written.
pub(super) fn timestamp(ticks: i64, unit: TimeUnit, zone: Option<&Tz>, out: &mut Vec<u8>) {
    let seconds = ticks.div_euclid(per_second(unit));
    let (_, nanos) = split(ticks.rem_euclid(per_second(unit)) as u64, unit);
    let offset = zone.map(|zone| offset_seconds(zone, seconds));
    let local = seconds + offset.unwrap_or(0);
    date(local.div_euclid(DAY_SECONDS), out);
    out.push(b'T');
    clock(local.rem_euclid(DAY_SECONDS) as u64, nanos, out);
    match offset {
        None => {}
        Some(0) => out.push(b'Z'),
        Some(offset) => {
            out.push(if offset < 0 { b'-' } else { b'+' });
            padded(offset.unsigned_abs() / 3600, 2, out);
            out.push(b':');
            padded(offset.unsigned_abs() / 60 % 60, 2, out);
        }
    }
}

/// Appends a period such as `P1Y2M3DT4H5M6.500S`. Its parts may differ in sign, so each part is written with its own
/// sign.
pub(super) fn period(months: i64, days: i64, ticks: i64, unit: TimeUnit, out: &mut Vec<u8>) {
    let part = |count: i64, letter: u8, out: &mut Vec<u8>| {
        if count != 0 {
            integer(count, out);
            out.push(letter);
        }
    };
    out.push(b'P');
    part(months / 12, b'Y', out);
    part(months % 12, b'M', out);
    part(days, b'D', out);
    if ticks == 0 && (months, days) != (0, 0) {
        return;
    }
    out.push(b'T');
    let minute = 60 * per_second(unit);
    part(ticks / minute / 60, b'H', out);
    part(ticks / minute % 60, b'M', out);
    if ticks == 0 || ticks % minute != 0 {
        if ticks < 0 {
            out.push(b'-');
        }
        let (seconds, nanos) = split((ticks % minute).unsigned_abs(), unit);
        padded(seconds, 1, out);
        fraction(nanos, out);
        out.push(b'S');
    }
}

/// The zone's offset from UTC, or 0 if ISO 8601 cannot express the offset. Some historical offsets (local mean times)
/// are not a whole number of minutes.
fn offset_seconds(zone: &Tz, seconds: i64) -> i64 {
    DateTime::from_timestamp(seconds, 0)
        .map(|moment| i64::from(zone.offset_from_utc_datetime(&moment.naive_utc()).fix().local_minus_utc()))
        .filter(|offset| offset % 60 == 0)
        .unwrap_or(0)
}

fn clock(seconds: u64, nanos: u64, out: &mut Vec<u8>) {
    padded(seconds / 3600, 2, out);
    for part in [seconds / 60 % 60, seconds % 60] {
        out.push(b':');
        padded(part, 2, out);
    }
    fraction(nanos, out);
}

fn fraction(nanos: u64, out: &mut Vec<u8>) {
    let (digits, width) = match nanos {
        0 => return,
        _ if nanos.is_multiple_of(1_000_000) => (nanos / 1_000_000, 3),
        _ if nanos.is_multiple_of(1000) => (nanos / 1000, 6),
        _ => (nanos, 9),
    };
    out.push(b'.');
    padded(digits, width, out);
}

/// Whole seconds, and the nanoseconds left over.
fn split(ticks: u64, unit: TimeUnit) -> (u64, u64) {
    let per_second = per_second(unit) as u64;
    (ticks / per_second, ticks % per_second * (1_000_000_000 / per_second))
}

fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}
