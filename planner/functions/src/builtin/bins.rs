//! Cuts time into *bins* of one *stride* each, for `date_bin`, `date_trunc`, `time_bucket` and `date_diff`.
//!
//! Bins follow the local time of a timestamp's zone, so a day's bin starts at that zone's midnight. In this file, a
//! *clock* is a local time, and an *instant* is a time in UTC.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, new_null_array};
use chrono::Datelike;
use datafusion::common::{ScalarValue, exec_err};
use datafusion::error::Result;
use datafusion::logical_expr::ColumnarValue;

use super::float::span_nanos;
use super::zones::{Calendar, map_ticks, out_of_range, ticks};

#[derive(Clone, Copy)]
enum Stride {
    Months(i64),
    Ticks(i64),
}

struct Bins {
    calendar: Calendar,
    stride: Stride,
    /// The local time at which bin 0 starts.
    origin: i64,
}

impl Bins {
    /// Builds bins of width `stride`, one of which starts at the local time `origin_nanos`. Returns `None` if `stride`
    /// is null.
    fn new(stride: &ColumnarValue, origin_nanos: i128, calendar: Calendar) -> Result<Option<Self>> {
        let ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(stride)) = stride else {
            return exec_err!("the width of a bin must be a constant");
        };
        let Some(stride) = *stride else { return Ok(None) };
        let tick = i128::from(calendar.tick_nanos);
        let nanos = span_nanos(stride);
        let (stride, origin_nanos) = match stride.months {
            _ if nanos <= 0 => return exec_err!("the width of a bin must be more than zero"),
            0 if nanos % tick == 0 => {
                (Stride::Ticks((nanos / tick).try_into().map_err(|_| out_of_range())?), origin_nanos % nanos)
            }
            0 if tick % nanos == 0 => (Stride::Ticks(1), origin_nanos % nanos),
            months @ 1.. if stride.days == 0 && stride.nanoseconds == 0 => {
                (Stride::Months(months.into()), origin_nanos)
            }
            0 => return exec_err!("the width of a bin is finer than its times; cast them to TIMESTAMP(9)"),
            _ => return exec_err!("the width of a bin is in months, or in days and less, but not in both"),
        };
        if origin_nanos % tick != 0 {
            return exec_err!("the origin of the bins is finer than their times; cast those to TIMESTAMP(9)");
        }
        Ok(Some(Self { calendar, stride, origin: (origin_nanos / tick).try_into().map_err(|_| out_of_range())? }))
    }

    /// The number of the bin that contains a local time.
    #[inline]
    fn number(&self, clock: i64) -> Option<i64> {
        match self.stride {
            Stride::Ticks(ticks) => Some(clock.checked_sub(self.origin)?.div_euclid(ticks)),
            Stride::Months(months) => {
                let month = |clock| {
                    self.calendar.date_time(clock).map(|time| i64::from(time.year()) * 12 + i64::from(time.month()))
                };
                let number = (month(clock)? - month(self.origin)?).div_euclid(months);
                Some(number - i64::from(self.first_clock(number)? > clock))
            }
        }
    }

    #[inline]
    fn first_clock(&self, number: i64) -> Option<i64> {
        match self.stride {
            Stride::Ticks(ticks) => number.checked_mul(ticks)?.checked_add(self.origin),
            Stride::Months(months) => self.calendar.add_months(self.origin, number * months),
        }
    }

    /// The start of the bin that contains `instant`. When clocks go back, an hour is repeated. Bins shorter than a day
    /// are separate for each occurrence of that hour, but a longer bin contains both.
    #[inline]
    fn start(&self, instant: i64) -> Option<i64> {
        let number = self.number(self.calendar.clock(instant)?)?;
        let (first, last) = self.calendar.instants(self.first_clock(number)?)?;
        let is_short = matches!(self.stride, Stride::Ticks(ticks) if ticks < self.calendar.day_ticks());
        Some(if is_short && last <= instant { last } else { first })
    }

    /// The number of an instant's bin. Bins shorter than a day are numbered by elapsed time, and longer bins by local
    /// time.
    fn count(&self, instant: i64) -> Option<i64> {
        match self.stride {
            Stride::Ticks(ticks) if ticks < self.calendar.day_ticks() => Some(self.start(instant)?.div_euclid(ticks)),
            _ => self.number(self.calendar.clock(instant)?),
        }
    }
}

pub(super) fn starts(stride: &ColumnarValue, times: &ArrayRef, origin: &ColumnarValue) -> Result<ArrayRef> {
    let ColumnarValue::Scalar(ScalarValue::Decimal128(origin, ..)) = origin else {
        return exec_err!("the origin of the bins must be a constant");
    };
    let calendar = Calendar::of(times.data_type())?;
    match origin.map(|origin| Bins::new(stride, origin, calendar)).transpose()?.flatten() {
        Some(bins) => map_ticks(times, times.data_type(), |instant| bins.start(instant)),
        None => Ok(new_null_array(times.data_type(), times.len())),
    }
}

pub(super) fn between(stride: &ColumnarValue, starts: &ArrayRef, ends: &ArrayRef) -> Result<ArrayRef> {
    let count = |times: &ArrayRef| -> Result<Int64Array> {
        let calendar = Calendar::of(times.data_type())?;
        // Count from 2000, so that decades and centuries begin at years that end in 0.
        let origin = 946_684_800_000_000_000;
        match Bins::new(stride, origin, calendar)? {
            Some(bins) => ticks(times)?.try_unary(|instant| bins.count(instant).ok_or_else(out_of_range)),
            None => Ok(Int64Array::new_null(times.len())),
        }
    };
    Ok(Arc::new(arrow::compute::kernels::numeric::sub(&count(ends)?, &count(starts)?)?))
}
