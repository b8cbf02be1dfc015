//! The types and the arithmetic of dates, timestamps and intervals.
//!
//! Two rules hold throughout. When a timestamp with a zone is combined with a date or a timestamp without one, the
//! latter is interpreted as a local time in that zone. And nothing is cast to nanoseconds unless it needs them, since a
//! 64-bit count of nanoseconds overflows in the year 2262.

use arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit, TimeUnit};
use backsight_runtime::{Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};
use itertools::Itertools;

use super::{Mixing, Typer, null_of, type_name};
use crate::builtin::{DAY_NANOS, Internal, SECOND_NANOS, is_utc, parse_time, tick_nanos};

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const UNITS: [TimeUnit; 4] = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];

/// The nanoseconds since 1970 of a constant date, timestamp or text.
fn nanos_of(value: &Expr) -> Option<i128> {
    let scaled = |ticks: &Option<i64>, unit| Some(i128::from((*ticks)?) * i128::from(tick_nanos(unit)));
    match value.as_literal()? {
        ScalarValue::Date32(days) => Some(i128::from((*days)?) * i128::from(DAY_NANOS)),
        ScalarValue::TimestampSecond(ticks, _) => scaled(ticks, TimeUnit::Second),
        ScalarValue::TimestampMillisecond(ticks, _) => scaled(ticks, TimeUnit::Millisecond),
        ScalarValue::TimestampMicrosecond(ticks, _) => scaled(ticks, TimeUnit::Microsecond),
        ScalarValue::TimestampNanosecond(ticks, _) => scaled(ticks, TimeUnit::Nanosecond),
        other => Some(parse_time(other.try_as_str()??)?.0),
    }
}

/// Whether a value is a constant too early or too late for nanoseconds.
fn is_far(value: &Expr) -> bool {
    nanos_of(value).is_some_and(|nanos| i64::try_from(nanos).is_err())
}

/// Chooses the unit of `value::TIMESTAMP`. It is nanoseconds, unless the value might not fit a 64-bit count of them. So
/// these get microseconds: a constant that is too early or too late, and a non-constant that is a date or a timestamp
/// with a coarser unit.
pub(crate) fn default_timestamp(value: &Expr, data_type: &DataType) -> TimeUnit {
    let is_coarse = match data_type {
        DataType::Timestamp(unit, _) => *unit != TimeUnit::Nanosecond,
        other => *other == DataType::Date32,
    };
    if is_far(value) || (is_coarse && value.as_literal().is_none()) {
        TimeUnit::Microsecond
    } else {
        TimeUnit::Nanosecond
    }
}

/// The common type of a timestamp and other timestamps, dates or texts. Constants are converted to the unit of the
/// non-constant values, if that loses nothing.
pub(super) fn common_timestamp(typed: &[(&Expr, DataType)]) -> Option<DataType> {
    let is_time = |data_type: &DataType| matches!(data_type, DataType::Timestamp(..) | DataType::Date32);
    typed.iter().all(|(_, data_type)| is_time(data_type) || data_type.is_string()).then_some(())?;
    let (constants, columns): (Vec<_>, Vec<_>) = typed.iter().partition(|(value, _)| value.as_literal().is_some());
    let timestamp = |(_, data_type): &&(&Expr, DataType)| match data_type {
        DataType::Timestamp(unit, zone) => Some((*unit, zone.clone())),
        _ => None,
    };
    let all = columns.iter().chain(&constants).filter_map(timestamp).collect_vec();
    let finest = all.iter().map(|(unit, _)| *unit).max()?;
    let has_text = columns.iter().any(|(_, data_type)| data_type.is_string());
    let least = match columns.iter().filter_map(timestamp).map(|(unit, _)| unit).max() {
        _ if columns.is_empty() => finest,
        Some(unit) if !has_text => unit,
        unit => unit.max(Some(TimeUnit::Microsecond))?,
    };
    let nanos = constants.iter().filter_map(|(value, _)| nanos_of(value)).collect_vec();
    let is_fine = |unit: &TimeUnit| *unit >= least && nanos.iter().all(|at| at % i128::from(tick_nanos(*unit)) == 0);
    let unit = match UNITS.into_iter().find(is_fine)? {
        TimeUnit::Nanosecond if constants.iter().any(|(value, _)| is_far(value)) => TimeUnit::Microsecond,
        unit => unit,
    };
    Some(DataType::Timestamp(unit, all.into_iter().find_map(|(_, zone)| zone)))
}

/// The interval of one unit of `date_trunc` or `date_diff`.
fn stride_of(unit: &str) -> Option<IntervalMonthDayNano> {
    let unit = unit.to_lowercase();
    let (months, days, nanos) = match unit.strip_suffix('s').unwrap_or(&unit) {
        "century" | "centurie" => (1200, 0, 0),
        "decade" => (120, 0, 0),
        "year" => (12, 0, 0),
        "quarter" => (3, 0, 0),
        "month" => (1, 0, 0),
        "week" => (0, 7, 0),
        "day" => (0, 1, 0),
        "hour" => (0, 0, 3600 * SECOND_NANOS),
        "minute" => (0, 0, 60 * SECOND_NANOS),
        "second" => (0, 0, SECOND_NANOS),
        "millisecond" => (0, 0, 1_000_000),
        "microsecond" => (0, 0, 1_000),
        _ => return None,
    };
    Some(IntervalMonthDayNano::new(months, days, nanos))
}

fn interval(value: Option<IntervalMonthDayNano>) -> Expr {
    lit(ScalarValue::IntervalMonthDayNano(value))
}

/// The default origin of bins, in local time. It is 1 January 2000 for a stride of months. For any other stride, it is
/// the first Monday of that year.
fn calendar_origin(stride: &Expr) -> Expr {
    lit(ScalarValue::Date32(Some(if is_monthly(stride) { 10_957 } else { 10_959 })))
}

fn is_monthly(stride: &Expr) -> bool {
    matches!(stride.as_literal(), Some(ScalarValue::IntervalMonthDayNano(Some(stride))) if stride.months != 0)
}

impl Typer<'_> {
    /// A date, a timestamp or text as a timestamp.
    pub fn timestamp(self, value: Expr) -> Result<Expr> {
        match self.type_of(&value)? {
            DataType::Timestamp(..) => Ok(value),
            given if given.is_string() || matches!(given, DataType::Date32 | DataType::Date64 | DataType::Null) => {
                let unit = default_timestamp(&value, &given);
                self.cast(value, &DataType::Timestamp(unit, None))
            }
            other => refuse!("a date or a timestamp is needed, and this is {}", type_name(&other)),
        }
    }

    /// Casts a timestamp to the time zone `zone`, or to a timestamp without a zone if that is `None`. Keeps its unit.
    pub(crate) fn in_zone(self, value: Expr, zone: Option<&str>) -> Result<Expr> {
        let value = self.timestamp(value)?;
        let DataType::Timestamp(unit, _) = self.type_of(&value)? else { return Ok(value) };
        self.cast(value, &DataType::Timestamp(unit, zone.map(Into::into)))
    }

    /// Casts times to `common` for a comparison. If some are in nanoseconds and others have a wider range, no timestamp
    /// type holds them all, so they are converted to decimal counts of nanoseconds instead.
    pub(super) fn comparable_times(self, values: Vec<Expr>, common: &DataType) -> Result<Vec<Expr>> {
        let DataType::Timestamp(unit, zone) = common else { return Ok(values) };
        let fits = |value: &Expr| match (nanos_of(value), self.type_of(value)) {
            (Some(nanos), _) => nanos % i128::from(tick_nanos(*unit)) == 0,
            (_, Ok(given @ (DataType::Timestamp(..) | DataType::Date32))) if value.as_literal().is_none() => {
                (default_timestamp(value, &given) == TimeUnit::Nanosecond) == (*unit == TimeUnit::Nanosecond)
            }
            _ => true,
        };
        if values.iter().all(fits) {
            return values.into_iter().map(|value| self.cast(value, common)).collect();
        }
        let instant = |value: Expr| match self.type_of(&value)? {
            text if text.is_string() => {
                let unit = default_timestamp(&value, &text);
                self.cast(value, &DataType::Timestamp(unit, zone.clone()))
            }
            _ => self.in_zone(value, zone.as_deref()),
        };
        values.into_iter().map(|value| self.fold(Internal::EpochNanos.call(vec![instant(value)?]))).collect()
    }

    pub(super) fn time_arithmetic(self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        use DataType::*;
        use Operator::*;
        let days = |date: Expr| self.cast(self.cast(date, &Int32)?, &Int64);
        match (self.type_of(&left)?, operator, self.type_of(&right)?) {
            (Interval(_) | Duration(_), Plus, Date32 | Timestamp(..)) => self.time_arithmetic(right, Plus, left),
            (number, Plus, Date32) if number.is_integer() => self.time_arithmetic(right, Plus, left),
            (number, Multiply, Interval(_) | Duration(_)) if number.is_numeric() || number.is_null() => {
                self.time_arithmetic(right, Multiply, left)
            }
            (Date32, Minus, Date32) => self.arithmetic(days(left)?, Minus, days(right)?),
            (Date32, Plus | Minus, number) if number.is_integer() => {
                let sum = self.arithmetic(days(left)?, operator, self.cast(right, &Int64)?)?;
                self.cast(self.cast(sum, &Int32)?, &Date32)
            }
            (time @ (Date32 | Timestamp(..)), Plus, Null) => null_of(&time),
            (Date32 | Timestamp(..), Plus | Minus, Interval(_)) => {
                let by = self.cast(right, &INTERVAL)?;
                self.shift(left, if operator == Minus { self.negative(by)? } else { by })
            }
            (Date32 | Timestamp(..), Plus | Minus, Duration(unit)) => {
                let time = self.at_least(self.timestamp(left)?, unit)?;
                self.finish(binary_expr(time, operator, right))
            }
            (Timestamp(..), Minus, Timestamp(..) | Date32 | Utf8) | (Date32 | Utf8, Minus, Timestamp(..)) => {
                let (left, right) = self.unify_pair(left, right, Mixing::Chosen)?;
                self.finish(binary_expr(left, Minus, right))
            }
            (Interval(_) | Duration(_), Multiply | Divide, number) if number.is_numeric() || number.is_null() => {
                let number = self.cast(right, &Float64)?;
                let [factor, divisor] = if operator == Multiply { [number, lit(1.0)] } else { [lit(1.0), number] };
                self.fold(Internal::ScaleInterval.call(vec![self.cast(left, &INTERVAL)?, factor, divisor]))
            }
            (one @ (Interval(_) | Duration(_)), Plus | Minus, other @ (Interval(_) | Duration(_))) if one != other => {
                self.finish(binary_expr(self.cast(left, &INTERVAL)?, operator, self.cast(right, &INTERVAL)?))
            }
            (one, _, other) if one.is_numeric() || other.is_numeric() => {
                refuse!("`{operator}` does not take ({}, {})", type_name(&one), type_name(&other))
            }
            _ => self.finish(binary_expr(left, operator, right)),
        }
    }

    /// Casts a timestamp to `unit`, unless it already has a finer unit.
    fn at_least(self, time: Expr, unit: TimeUnit) -> Result<Expr> {
        let DataType::Timestamp(own, zone) = self.type_of(&time)? else { return Ok(time) };
        self.cast(time, &DataType::Timestamp(own.max(unit), zone))
    }

    /// Adds an interval. A date remains a date if the interval is a constant number of months and days.
    fn shift(self, time: Expr, by: Expr) -> Result<Expr> {
        let nanos = match by.as_literal() {
            Some(ScalarValue::IntervalMonthDayNano(by)) => Some(by.map_or(0, |by| by.nanoseconds)),
            _ => None,
        };
        let given = self.type_of(&time)?;
        if given == DataType::Date32 && nanos == Some(0) {
            return self.finish(time + by);
        }
        let needed = nanos.and_then(|nanos| UNITS.into_iter().find(|unit| nanos % tick_nanos(*unit) == 0));
        let time = match given {
            DataType::Date32 => self.cast(time, &DataType::Timestamp(TimeUnit::Microsecond, None))?,
            _ => time,
        };
        self.fold(Internal::Shift.call(vec![self.at_least(time, needed.unwrap_or(TimeUnit::Microsecond))?, by]))
    }

    /// `date_bin`. Bins count from 1970 unless there is an origin.
    pub(super) fn bin(self, stride: Expr, time: Expr, origin: Option<Expr>) -> Result<Expr> {
        let time = self.timestamp(time)?;
        let DataType::Timestamp(_, zone) = self.type_of(&time)? else { return Ok(time) };
        let origin = match origin {
            Some(origin) if matches!(self.type_of(&origin)?, DataType::Timestamp(_, Some(_))) => {
                self.in_zone(self.in_zone(origin, zone.as_deref())?, None)?
            }
            Some(origin) => self.timestamp(origin)?,
            None => lit(ScalarValue::TimestampSecond(Some(0), None)),
        };
        let origin = self.constant(&Internal::EpochNanos.call(vec![origin]), "the origin of the bins")?;
        let stride = self.constant(&self.cast(stride, &INTERVAL)?, "the width of a bin")?;
        self.fold(Internal::Bin.call(vec![lit(stride), time, lit(origin)]))
    }

    /// Converts a constant that names a unit, such as `'month'`, to the interval of one such unit.
    fn stride(self, unit: &Expr) -> Result<Option<IntervalMonthDayNano>> {
        let unit = self.constant(unit, "a unit of time")?;
        match unit.try_as_str().flatten().and_then(stride_of) {
            None if !unit.is_null() => refuse!(
                "'{unit}' is no unit of time; there are microsecond, millisecond, second, minute, hour, day, week, \
                 month, quarter, year, decade and century"
            ),
            stride => Ok(stride),
        }
    }

    pub(super) fn date_trunc(self, unit: &Expr, time: Expr) -> Result<Expr> {
        let stride = interval(self.stride(unit)?);
        self.bin(stride.clone(), time, Some(calendar_origin(&stride)))
    }

    /// `time_bucket`, whose third argument is an origin, an offset or a zone. A date's bucket is a date.
    pub(crate) fn time_bucket(self, stride: Expr, time: Expr, third: Option<Expr>) -> Result<Expr> {
        if matches!(self.type_of(&stride)?, DataType::Timestamp(..) | DataType::Date32) {
            refuse!("time_bucket() takes the width first, and then the time");
        }
        let stride = self.cast(stride, &INTERVAL)?;
        let given = self.type_of(&time)?;
        let origin = calendar_origin(&stride);
        let bucket = match third.map(|third| self.type_of(&third).map(|data_type| (third, data_type))).transpose()? {
            None => self.bin(stride, time, Some(origin))?,
            Some((offset, DataType::Interval(_))) => self.offset_bin(stride, time, offset)?,
            Some((zone, text)) if text.is_string() && nanos_of(&zone).is_none() => {
                let DataType::Timestamp(_, Some(own)) = &given else {
                    refuse!("time_bucket takes a zone only for a time that has one");
                };
                self.in_zone(self.bin(stride, self.at_time_zone(time, &zone)?, Some(origin))?, Some(own))?
            }
            Some((origin, _)) => self.bin(stride, time, Some(origin))?,
        };
        if given == DataType::Date32 { self.cast(bucket, &given) } else { Ok(bucket) }
    }

    /// Builds `time_bucket` with an offset. The offset is applied in local time, so a trading day that starts at 9:30
    /// still starts at 9:30 on the day that daylight saving begins or ends.
    fn offset_bin(self, stride: Expr, time: Expr, offset: Expr) -> Result<Expr> {
        let origin = calendar_origin(&stride);
        match self.type_of(&time)? {
            DataType::Timestamp(_, zone) if !is_utc(zone.as_deref()) && is_monthly(&stride) => {
                self.in_zone(self.offset_bin(stride, self.in_zone(time, None)?, offset)?, zone.as_deref())
            }
            DataType::Timestamp(_, zone) if !is_utc(zone.as_deref()) => {
                self.bin(stride, time, Some(self.time_arithmetic(origin, Operator::Plus, offset)?))
            }
            _ => {
                let earlier = self.time_arithmetic(time, Operator::Minus, offset.clone())?;
                self.time_arithmetic(self.bin(stride, earlier, Some(origin))?, Operator::Plus, offset)
            }
        }
    }

    /// Returns the sort key to use for a `RANGE` window frame that has a bound at `key + offset`. A timestamp in a zone
    /// other than UTC is wrapped in a check, which fails if daylight saving skips or repeats that bound's local time.
    pub fn frame_key(self, key: Expr, offset: Expr) -> Result<Expr> {
        let is_zoned = matches!(self.type_of(&key)?, DataType::Timestamp(_, zone) if !is_utc(zone.as_deref()));
        Ok(if is_zoned { Internal::FrameKey.call(vec![key, offset]) } else { key })
    }

    /// `time AT TIME ZONE zone`.
    pub(crate) fn at_time_zone(self, time: Expr, zone: &Expr) -> Result<Expr> {
        let zone = self.constant(zone, "a time zone")?;
        match zone.try_as_str().flatten() {
            Some(name) if name.parse::<arrow::array::timezone::Tz>().is_ok() => self.in_zone(time, Some(name)),
            _ if zone.is_null() => self.in_zone(lit(ScalarValue::Null), Some("UTC")),
            _ => refuse!("'{zone}' is no time zone; write one like 'Europe/Paris' or '+05:30'"),
        }
    }

    /// Counts the unit boundaries after `start`, and at or before `end`. Weeks are instead counted as whole runs of
    /// seven days, as in DuckDB.
    pub(crate) fn date_diff(self, unit: &Expr, start: Expr, end: Expr) -> Result<Expr> {
        let stride = self.stride(unit)?;
        if stride.is_some_and(|stride| stride.days == 7) {
            return self.arithmetic(self.date_diff(&lit("day"), start, end)?, Operator::Divide, lit(7_i64));
        }
        let times = [self.timestamp(start)?, self.timestamp(end)?];
        let DataType::Timestamp(_, zone) = self.common_type(&times, Mixing::Compared)? else { return Ok(lit(0_i64)) };
        let [start, end] = times.map(|time| self.at_least(self.in_zone(time, zone.as_deref())?, TimeUnit::Microsecond));
        self.fold(Internal::BinsBetween.call(vec![interval(stride), start?, end?]))
    }

    pub(crate) fn last_day(self, time: Expr) -> Result<Expr> {
        let day = self.cast(time, &DataType::Date32)?;
        let first = self.cast(self.date_trunc(&lit("month"), day)?, &DataType::Date32)?;
        self.shift(first, interval(Some(IntervalMonthDayNano::new(1, -1, 0))))
    }
}
