//! Arithmetic on intervals. An interval has months, days and nanoseconds. Months and days are added in a zone's local
//! time, and nanoseconds are added as elapsed time.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, IntervalMonthDayNanoArray};
use arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType};
use datafusion::common::{exec_datafusion_err, exec_err, internal_err};
use datafusion::error::Result;
use itertools::izip;

use super::zones::{Calendar, DAY_NANOS, out_of_range, tick_nanos, ticks, timestamps};

pub(super) fn shift(times: &ArrayRef, intervals: &ArrayRef) -> Result<ArrayRef> {
    let calendar = Calendar::of(times.data_type())?;
    let by_calendar = |instant: i64, interval: IntervalMonthDayNano| {
        if interval.months == 0 && interval.days == 0 {
            return Some(instant);
        }
        let clock = calendar.add_months(calendar.clock(instant)?, interval.months.into())?;
        let days = i64::from(interval.days).checked_mul(calendar.day_ticks())?;
        Some(calendar.instants(clock.checked_add(days)?)?.1)
    };
    let add = |(instant, interval): (i64, IntervalMonthDayNano)| {
        if interval.nanoseconds % calendar.tick_nanos != 0 {
            return exec_err!("an interval is finer than the time that it is added to; cast that to TIMESTAMP(9)");
        }
        let passed = interval.nanoseconds / calendar.tick_nanos;
        by_calendar(instant, interval).and_then(|instant| instant.checked_add(passed)).ok_or_else(out_of_range)
    };
    let instants = ticks(times)?;
    let rows = instants.iter().zip(intervals.as_primitive::<IntervalMonthDayNanoType>());
    let sums = rows.map(|(instant, interval)| instant.zip(interval).map(add).transpose());
    timestamps(sums.collect::<Result<Int64Array>>()?, times.data_type())
}

/// Checks the sort keys, `times`, of a `RANGE` window frame, and returns them unchanged. Fails if a key plus its offset
/// is a local time that daylight saving skips or repeats. DataFusion would treat that sum as an overflow, and extend
/// the frame to the end of the partition.
pub(super) fn check_frame_bound(times: ArrayRef, offsets: &ArrayRef) -> Result<ArrayRef> {
    let calendar = Calendar::of(times.data_type())?;
    let is_shown_once = |clock: i64| {
        calendar.instants(clock).is_none_or(|(first, last)| first == last && calendar.clock(first) == Some(clock))
    };
    let is_clear = |instant: i64, offset: IntervalMonthDayNano| {
        let by_months = calendar.add_months(calendar.clock(instant)?, offset.months.into())?;
        let by_days = by_months.checked_add(i64::from(offset.days).checked_mul(calendar.day_ticks())?)?;
        Some((offset.months == 0 || is_shown_once(by_months)) && (offset.days == 0 || is_shown_once(by_days)))
    };
    let instants = ticks(&times)?;
    let mut rows = instants.iter().zip(offsets.as_primitive::<IntervalMonthDayNanoType>());
    if rows.any(|(instant, offset)| instant.zip(offset).and_then(|(at, offset)| is_clear(at, offset)) == Some(false)) {
        return exec_err!(
            "a bound of a RANGE frame falls in an hour that daylight saving skips or repeats; \
             give the offset in hours, or order by the time cast to TIMESTAMP"
        );
    }
    Ok(times)
}

pub(super) fn of_durations(durations: &ArrayRef) -> Result<ArrayRef> {
    let DataType::Duration(unit) = durations.data_type() else { return internal_err!("this is no duration") };
    let day_ticks = DAY_NANOS / tick_nanos(*unit);
    let intervals = ticks(durations)?.try_unary::<_, IntervalMonthDayNanoType, _>(|length| {
        let days = i32::try_from(length / day_ticks).map_err(|_| out_of_range());
        days.map(|days| IntervalMonthDayNano::new(0, days, length % day_ticks * tick_nanos(*unit)))
    })?;
    Ok(Arc::new(intervals))
}

pub(super) fn scale(intervals: &ArrayRef, factors: &ArrayRef, divisors: &ArrayRef) -> Result<ArrayRef> {
    let rows = izip!(
        intervals.as_primitive::<IntervalMonthDayNanoType>(),
        factors.as_primitive::<Float64Type>(),
        divisors.as_primitive::<Float64Type>()
    );
    let products = rows.map(|row| match row {
        (Some(_), Some(_), Some(0.0)) => exec_err!("division by zero"),
        (Some(interval), Some(factor), Some(divisor)) => {
            scaled(interval, factor, divisor).map(Some).ok_or_else(|| exec_datafusion_err!("an interval is too long"))
        }
        _ => Ok(None),
    });
    Ok(Arc::new(products.collect::<Result<IntervalMonthDayNanoArray>>()?))
}

/// Computes `interval * factor / divisor`, or `None` on overflow. As in PostgreSQL, a fraction of a month becomes days,
/// and a fraction of a day is rounded to microseconds.
fn scaled(interval: IntervalMonthDayNano, factor: f64, divisor: f64) -> Option<IntervalMonthDayNano> {
    let whole = |value: f64| (value.abs() < 9e18).then_some(value as i64);
    let times = |value: f64| value * factor / divisor;
    let months = times(interval.months.into());
    let days = times(interval.days.into());
    // Round away the error of floats, so that a third of a month is ten days and not just under.
    let month_days = (months.fract() * 30e9).round() / 1e9;
    let spare_days = days.fract() + month_days.fract();
    let spare_micros = whole((spare_days.fract() * 86_400e6).round())?;
    let nanos = match divisor == 1.0 && factor.fract() == 0.0 {
        true => interval.nanoseconds.checked_mul(whole(factor)?)?,
        false => whole(times(interval.nanoseconds as f64 / 1e3).round())?.checked_mul(1000)?,
    };
    Some(IntervalMonthDayNano::new(
        whole(months)?.try_into().ok()?,
        whole(days.trunc() + month_days.trunc() + spare_days.trunc())?.try_into().ok()?,
        nanos.checked_add(spare_micros * 1000)?,
    ))
}
