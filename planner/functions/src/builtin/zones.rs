//! Converts between *instants*, which are times in UTC, and *clocks*, which are local times in a time zone.
//!
//! A timestamp is a count of *ticks* since 1970, each a second, millisecond, microsecond or nanosecond. All work here
//! is done in the column's unit, since a count of nanoseconds overflows in the year 2262.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Int64Type, TimeUnit};
use chrono::{DateTime, LocalResult, Months, NaiveDateTime, Offset, TimeDelta, TimeZone};
use datafusion::common::{exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};

pub(crate) const SECOND_NANOS: i64 = 1_000_000_000;
pub(crate) const DAY_NANOS: i64 = 86_400 * SECOND_NANOS;

pub(crate) fn tick_nanos(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => SECOND_NANOS,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

/// Whether a time zone is UTC. A timestamp with no zone counts as UTC.
pub(crate) fn is_utc(zone: Option<&str>) -> bool {
    zone.is_none_or(|zone| ["UTC", "+00:00"].contains(&zone))
}

pub(super) fn out_of_range() -> DataFusionError {
    exec_datafusion_err!("a time is out of range; nanoseconds span only 1677 to 2262, so cast to TIMESTAMP(6)")
}

/// The unit and the zone of a timestamp column. Each method gives `None` for a time that is out of range.
#[derive(Clone, Copy)]
pub(super) struct Calendar {
    pub tick_nanos: i64,
    second_ticks: i64,
    /// Absent for UTC.
    zone: Option<Tz>,
}

impl Calendar {
    pub(super) fn of(data_type: &DataType) -> Result<Self> {
        let DataType::Timestamp(unit, zone) = data_type else { return internal_err!("{data_type} is no timestamp") };
        let zone = zone.as_deref().filter(|zone| !is_utc(Some(zone))).map(str::parse).transpose()?;
        Ok(Self { tick_nanos: tick_nanos(*unit), second_ticks: SECOND_NANOS / tick_nanos(*unit), zone })
    }

    pub(super) fn day_ticks(&self) -> i64 {
        86_400 * self.second_ticks
    }

    /// The date and time, to the second.
    pub(super) fn date_time(&self, ticks: i64) -> Option<NaiveDateTime> {
        Some(DateTime::from_timestamp(ticks.div_euclid(self.second_ticks), 0)?.naive_utc())
    }

    fn offset_ticks(&self, offset: &impl Offset) -> i64 {
        i64::from(offset.fix().local_minus_utc()) * self.second_ticks
    }

    #[inline]
    pub(super) fn clock(&self, instant: i64) -> Option<i64> {
        let Some(zone) = &self.zone else { return Some(instant) };
        instant.checked_add(self.offset_ticks(&zone.offset_from_utc_datetime(&self.date_time(instant)?)))
    }

    /// The first and the last instant that have a given local time. They differ in the hour that is repeated when
    /// clocks go back. A local time that is skipped is interpreted as if clocks had not yet gone forward.
    #[inline]
    pub(super) fn instants(&self, clock: i64) -> Option<(i64, i64)> {
        let Some(zone) = &self.zone else { return Some((clock, clock)) };
        let shown = self.date_time(clock)?;
        let (first, last) = match zone.offset_from_local_datetime(&shown) {
            LocalResult::Single(offset) => (offset, offset),
            LocalResult::Ambiguous(first, last) => (first, last),
            LocalResult::None => {
                let before = zone.offset_from_utc_datetime(&shown.checked_sub_signed(TimeDelta::days(1))?);
                (before, before)
            }
        };
        Some((clock.checked_sub(self.offset_ticks(&first))?, clock.checked_sub(self.offset_ticks(&last))?))
    }

    /// Adds months to a local time. Keeps the time of day and the day of the month, or uses the last day if the month
    /// is too short.
    pub(super) fn add_months(&self, clock: i64, months: i64) -> Option<i64> {
        if months == 0 {
            return Some(clock);
        }
        let from = self.date_time(clock)?.date();
        let count = Months::new(months.unsigned_abs().try_into().ok()?);
        let to = if months > 0 { from.checked_add_months(count) } else { from.checked_sub_months(count) }?;
        clock.checked_add((to - from).num_days().checked_mul(self.day_ticks())?)
    }
}

/// The ticks of timestamps or durations.
pub(super) fn ticks(times: &ArrayRef) -> Result<Int64Array> {
    Ok(cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

/// Reinterprets ticks as a timestamp type. A cast would treat them as local times, and shift them by the zone's offset.
pub(super) fn timestamps(ticks: Int64Array, data_type: &DataType) -> Result<ArrayRef> {
    Ok(arrow::array::make_array(ticks.into_data().into_builder().data_type(data_type.clone()).build()?))
}

pub(super) fn map_ticks(times: &ArrayRef, result: &DataType, map: impl Fn(i64) -> Option<i64>) -> Result<ArrayRef> {
    timestamps(ticks(times)?.try_unary(|time| map(time).ok_or_else(out_of_range))?, result)
}

pub(super) fn clock(instants: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
    let calendar = Calendar::of(instants.data_type())?;
    map_ticks(instants, result, |instant| calendar.clock(instant))
}

/// Converts local times to instants. A local time that occurs twice becomes the later instant, as in PostgreSQL.
pub(super) fn at_zone(clocks: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
    let calendar = Calendar::of(result)?;
    map_ticks(clocks, result, |clock| Some(calendar.instants(clock)?.1))
}

pub(super) fn epoch_nanos(times: &ArrayRef) -> Result<ArrayRef> {
    let tick_nanos = i128::from(Calendar::of(times.data_type())?.tick_nanos);
    let nanos = ticks(times)?.unary::<_, Decimal128Type>(|time| i128::from(time) * tick_nanos);
    Ok(Arc::new(nanos.with_precision_and_scale(38, 0)?))
}

pub(super) fn in_micros(times: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
    map_ticks(times, result, |nanos| (nanos % 1000 == 0).then_some(nanos / 1000)).map_err(|_| {
        exec_datafusion_err!("no type holds both nanoseconds and a time outside 1677 to 2262; cast to TIMESTAMP(6)")
    })
}
