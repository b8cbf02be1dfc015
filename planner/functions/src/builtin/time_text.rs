//! Casts text to timestamps.
//!
//! Arrow's cast does most of it. It refuses a time with no seconds, and a local time that daylight saving skips or
//! repeats, so those rows are parsed again here.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::DataType;
use chrono::{FixedOffset, Utc};
use datafusion::error::Result;

use super::zones::{Calendar, SECOND_NANOS, ticks, timestamps};

/// Parses a time as nanoseconds since 1970, in UTC unless it has an offset. The flag says whether it has one.
pub(crate) fn parse_time(text: &str) -> Option<(i128, bool)> {
    let text = match (text.as_bytes().get(13), text.split_at_checked(16)) {
        (Some(b':'), Some((minutes, rest))) if !rest.starts_with(':') => Cow::Owned(format!("{minutes}:00{rest}")),
        _ => Cow::Borrowed(text),
    };
    let time = string_to_datetime(&Utc, &text).ok()?;
    let has_offset = string_to_datetime(&FixedOffset::east_opt(3600)?, &text).ok()? == time;
    let nanos = i128::from(time.timestamp()) * i128::from(SECOND_NANOS) + i128::from(time.timestamp_subsec_nanos());
    Some((nanos, has_offset))
}

/// Parses strings as timestamps of type `to`. An invalid string gives null if `may_give_null`, and otherwise an error.
pub(crate) fn read_times(texts: &ArrayRef, to: &DataType, may_give_null: bool) -> Result<ArrayRef> {
    let times = cast(texts, to)?;
    if times.null_count() == texts.null_count() {
        return Ok(times);
    }
    let calendar = Calendar::of(to)?;
    let parse = |text: &str| {
        let (nanos, has_offset) = parse_time(text)?;
        let ticks = i64::try_from(nanos.div_euclid(calendar.tick_nanos.into())).ok()?;
        if has_offset { Some(ticks) } else { Some(calendar.instants(ticks)?.1) }
    };
    let views = cast(texts, &DataType::Utf8View)?;
    let first_try = ticks(&times)?;
    let rows = first_try.iter().zip(views.as_string_view());
    let parsed: Int64Array = rows.map(|(time, text)| time.or_else(|| parse(text?))).collect();
    if let Some(row) = (0..texts.len()).find(|row| !may_give_null && parsed.is_null(*row) && texts.is_valid(*row)) {
        // Cast the bad row again in Arrow's strict mode, which fails with Arrow's error message.
        cast_with_options(&texts.slice(row, 1), to, &CastOptions { safe: false, ..CastOptions::default() })?;
    }
    timestamps(parsed, to)
}
