//! Casts.

use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, TimeUnit};
use backsight_runtime::{QueryError, Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, cast, lit, try_cast};

use super::{Typer, null_of, type_name};
use crate::builtin::{Internal, is_utc, read_times};
use crate::json;

impl Typer<'_> {
    /// `CAST(value AS to)`. A constant that does not fit is refused at once.
    pub fn cast(self, value: Expr, to: &DataType) -> Result<Expr> {
        self.convert(value, to, false)
    }

    /// `TRY_CAST(value AS to)`.
    pub(crate) fn try_cast(self, value: Expr, to: &DataType) -> Result<Expr> {
        self.convert(value, to, true)
    }

    fn convert(self, value: Expr, to: &DataType, may_give_null: bool) -> Result<Expr> {
        use DataType::*;
        let value = json::as_text_for_cast(value);
        let from = self.type_of(&value)?;
        match (&from, to) {
            _ if from == *to => return Ok(value),
            (Null, _) => return null_of(to),
            // Arrow would return the time in UTC, and not the zone's local time.
            (Timestamp(_, zone), Timestamp(_, None)) if !is_utc(zone.as_deref()) => {
                return self.convert(self.fold(Internal::Clock.call(vec![value]))?, to, may_give_null);
            }
            // Arrow would refuse the times that daylight saving skips or repeats.
            (Timestamp(_, None) | Date32, Timestamp(unit, zone)) if !is_utc(zone.as_deref()) => {
                let clock = self.convert(value, &Timestamp(*unit, None), may_give_null)?;
                return self.fold(Internal::AtZone.call(vec![clock, null_of(to)?]));
            }
            // Arrow would put the whole duration in the interval's nanoseconds, which overflow after 292 years.
            (Duration(_), Interval(_)) => {
                return self.convert(self.fold(Internal::AsInterval.call(vec![value]))?, to, may_give_null);
            }
            (text, Timestamp(..)) if text.is_string() && value.as_literal().is_none() => {
                let read = if may_give_null { Internal::TryReadTime } else { Internal::ReadTime };
                return Ok(read.call(vec![value, null_of(to)?]));
            }
            (Struct(_), Struct(_)) => {}
            _ if !can_cast_types(&from, to) => refuse!("cannot cast {} to {}", type_name(&from), type_name(to)),
            _ => {}
        }
        if let Some(constant) = value.as_literal() {
            return match cast_constant(constant, to) {
                Err(_) if may_give_null => null_of(to),
                converted => converted.map(lit),
            };
        }
        Ok(match may_give_null {
            false if keeps_order(&from, to) => cast(value, to.clone()),
            false => Internal::Barrier.call(vec![cast(value, to.clone())]),
            true => Internal::Barrier.call(vec![try_cast(value, to.clone())]),
        })
    }
}

pub(super) fn cast_constant(value: &ScalarValue, to: &DataType) -> Result<ScalarValue> {
    // Convert a decimal to a float by parsing its digits, which gives the nearest float.
    if let (ScalarValue::Decimal128(Some(unscaled), _, scale), DataType::Float64) = (value, to) {
        return Ok(ScalarValue::Float64(format!("{unscaled}e{}", -scale).parse().ok()));
    }
    let convert = |to: &DataType| match to {
        DataType::Timestamp(..) if value.data_type().is_string() => {
            ScalarValue::try_from_array(&read_times(&value.to_array()?, to, false)?, 0)
        }
        _ => value.cast_to(to),
    };
    convert(to).map_err(|error| match to {
        DataType::Timestamp(TimeUnit::Nanosecond, zone)
            if convert(&DataType::Timestamp(TimeUnit::Microsecond, zone.clone())).is_ok() =>
        {
            QueryError::Invalid(format!("{value} does not fit a time in nanoseconds; use TIMESTAMP(6)"))
        }
        _ => error.into(),
    })
}

/// Whether a cast preserves order: a greater value never gives a smaller result. DataFusion assumes this of nearly
/// every cast, when it skips parts by their bounds and when it drops a sort.
fn keeps_order(from: &DataType, to: &DataType) -> bool {
    let is_plain_time = |data_type: &DataType| match data_type {
        DataType::Timestamp(_, zone) => is_utc(zone.as_deref()),
        other => *other == DataType::Date32,
    };
    (from.is_numeric() && to.is_numeric())
        || (from.is_string() && to.is_string())
        || (is_plain_time(from) && is_plain_time(to))
        || matches!((from, to), (DataType::Timestamp(_, Some(_)), DataType::Timestamp(_, Some(_))))
}
