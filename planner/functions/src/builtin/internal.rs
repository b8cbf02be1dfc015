//! The scalar functions that only Backsight's own rewrites call. Their arguments already have the right types.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Int64Type, IntervalUnit, TimeUnit};
use arrow::row::{RowConverter, SortField};
use datafusion::common::{ScalarValue, exec_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, SortExpr, Volatility, lit,
};
use itertools::Itertools;

use super::{bins, intervals, read_times, zones};

/// A function that users cannot call by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Internal {
    /// See [`sort_key`].
    SortKey,
    /// `(value)`: the value itself. DataFusion cannot see through it, so it assumes no order or bounds.
    Barrier,
    /// `(value, rows)`: the value of a scalar subquery, or an error if the subquery had several rows.
    OnlyRow,
    /// `(timestamp)`: the local time of a timestamp in its zone, as a timestamp without a zone.
    Clock,
    /// `(clock, like)`: the instant at which the local time is `clock` in the time zone of `like`.
    AtZone,
    /// `(timestamp)`: nanoseconds since 1970, as a decimal that no timestamp overflows.
    EpochNanos,
    /// `(timestamp)`: converts from nanoseconds to microseconds, or fails if that would lose digits.
    InMicros,
    /// `(timestamp, interval)`: their sum.
    Shift,
    /// `(stride, timestamp, origin)`: the start of the time bin, of width `stride`, that contains the timestamp.
    /// `origin` is the local time at which some bin starts, in nanoseconds since 1970, as `EpochNanos` returns it.
    Bin,
    /// `(stride, start, end)`: how many time bins of width `stride` begin after `start`, and at or before `end`.
    BinsBetween,
    /// `(duration)`: an interval of the same length, in days and nanoseconds.
    AsInterval,
    /// `(interval, factor, divisor)`: the interval times one float and divided by another.
    ScaleInterval,
    /// `(text, like)`: the text as a timestamp of the same type as `like`, or an error.
    ReadTime,
    /// `(text, like)`: the text as a timestamp of the same type as `like`, or null if it is not a valid time.
    TryReadTime,
    /// `(timestamp, interval)`: the timestamp unchanged. Fails if adding the interval's months or days gives a local
    /// time that daylight saving skips or repeats. It checks the sort key of a `RANGE` window frame.
    FrameKey,
}

impl Internal {
    pub(super) const ALL: [Self; 15] = [
        Self::SortKey,
        Self::Barrier,
        Self::OnlyRow,
        Self::Clock,
        Self::AtZone,
        Self::EpochNanos,
        Self::InMicros,
        Self::Shift,
        Self::Bin,
        Self::BinsBetween,
        Self::AsInterval,
        Self::ScaleInterval,
        Self::ReadTime,
        Self::TryReadTime,
        Self::FrameKey,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::SortKey => "sort_key",
            Self::Barrier => "barrier",
            Self::OnlyRow => "only_row",
            Self::Clock => "clock",
            Self::AtZone => "at_zone",
            Self::EpochNanos => "epoch_nanos",
            Self::InMicros => "in_micros",
            Self::Shift => "shift",
            Self::Bin => "bin",
            Self::BinsBetween => "bins_between",
            Self::AsInterval => "as_interval",
            Self::ScaleInterval => "scale_interval",
            Self::ReadTime => "read_time",
            Self::TryReadTime => "try_read_time",
            Self::FrameKey => "frame_key",
        }
    }

    pub(super) fn function(self) -> ScalarUDF {
        Function(self, Signature::variadic_any(Volatility::Immutable)).into()
    }

    /// A call of the function.
    pub fn call(self, arguments: Vec<Expr>) -> Expr {
        self.function().call(arguments)
    }
}

/// An expression that encodes the keys as bytes with the same sort order. The bytes are never null. Two rows get equal
/// bytes exactly when all their keys are equal, counting null as equal to null.
pub fn sort_key(keys: impl IntoIterator<Item = SortExpr>) -> Expr {
    let (flags, values): (Vec<_>, Vec<_>) =
        keys.into_iter().map(|key| (u8::from(!key.asc) | u8::from(key.nulls_first) << 1, key.expr)).unzip();
    Internal::SortKey.call([vec![lit(flags)], values].concat())
}

fn encode_keys(flags: &ColumnarValue, values: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    let ColumnarValue::Scalar(ScalarValue::Binary(Some(flags))) = flags else {
        return internal_err!("a sort key's directions are not constant");
    };
    if values.is_empty() {
        return Ok(Arc::new(BinaryArray::from_iter_values(std::iter::repeat_n([], rows))));
    }
    let field = |(values, flags): (&ArrayRef, &u8)| {
        SortField::new_with_options(values.data_type().clone(), SortOptions::new(flags & 1 > 0, flags & 2 > 0))
    };
    let converter = RowConverter::new(values.iter().zip(flags).map(field).collect())?;
    Ok(Arc::new(converter.convert_columns(values)?.try_into_binary()?))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(Internal, Signature);

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match (self.0, arguments) {
            (Internal::SortKey, _) => DataType::Binary,
            (Internal::Barrier | Internal::OnlyRow | Internal::Shift | Internal::FrameKey, [value, ..]) => {
                value.clone()
            }
            (Internal::AtZone | Internal::Bin | Internal::ReadTime | Internal::TryReadTime, [_, value, ..]) => {
                value.clone()
            }
            (Internal::Clock, [DataType::Timestamp(unit, _)]) => DataType::Timestamp(*unit, None),
            (Internal::InMicros, [DataType::Timestamp(_, zone)]) => {
                DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
            }
            (Internal::EpochNanos, _) => DataType::Decimal128(38, 0),
            (Internal::BinsBetween, _) => DataType::Int64,
            (Internal::AsInterval | Internal::ScaleInterval, _) => DataType::Interval(IntervalUnit::MonthDayNano),
            _ => return internal_err!("{} does not take these arguments", self.name()),
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let array = |at: usize| call.args[at].to_array(call.number_rows);
        let result = call.return_type();
        Ok(ColumnarValue::Array(match self.0 {
            Internal::SortKey => {
                let values: Vec<_> = (1..call.args.len()).map(array).try_collect()?;
                encode_keys(&call.args[0], &values, call.number_rows)?
            }
            Internal::Barrier => return Ok(call.args[0].clone()),
            Internal::OnlyRow => {
                if array(1)?.as_primitive::<Int64Type>().iter().any(|rows| rows > Some(1)) {
                    return exec_err!("a subquery that is used as a value gave more than one row");
                }
                array(0)?
            }
            Internal::Clock => zones::clock(&array(0)?, result)?,
            Internal::AtZone => zones::at_zone(&array(0)?, result)?,
            Internal::EpochNanos => zones::epoch_nanos(&array(0)?)?,
            Internal::InMicros => zones::in_micros(&array(0)?, result)?,
            Internal::Shift => intervals::shift(&array(0)?, &array(1)?)?,
            Internal::Bin => bins::starts(&call.args[0], &array(1)?, &call.args[2])?,
            Internal::BinsBetween => bins::between(&call.args[0], &array(1)?, &array(2)?)?,
            Internal::ReadTime => read_times(&array(0)?, result, false)?,
            Internal::TryReadTime => read_times(&array(0)?, result, true)?,
            Internal::FrameKey => intervals::check_frame_bound(array(0)?, &array(1)?)?,
            Internal::AsInterval => intervals::of_durations(&array(0)?)?,
            Internal::ScaleInterval => intervals::scale(&array(0)?, &array(1)?, &array(2)?)?,
        }))
    }
}
