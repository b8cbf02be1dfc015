//! Infers the type of a column that is not declared. A type is chosen only if every cell is written in that type's
//! strict form (see `spelling::plain`). The order of the cells does not matter.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use chrono::NaiveDateTime;

use super::dates::TimestampRange;
use super::{Cell, Locale, Origin};
use crate::read::spelling::amount::Amount;
use crate::read::spelling::number::{DecimalMark, Number};
use crate::read::spelling::plain;

/// The narrowest type that fits all the cells seen so far.
#[derive(Clone, Copy)]
pub(super) enum InferredType {
    None,
    Numbers(Numbers),
    Booleans,
    /// `in_sheet` marks dates from a workbook. A workbook cannot distinguish a date from a timestamp at midnight, so
    /// such dates may share a column with timestamps.
    Dates {
        in_sheet: bool,
        range: TimestampRange,
    },
    Timestamps {
        zoned: bool,
        range: TimestampRange,
    },
    Text,
    /// Nested JSON values, or JSON values of several kinds.
    Json,
}

#[derive(Clone, Copy)]
pub(super) struct Numbers {
    whole_digits: usize,
    places: usize,
    fit_i64: bool,
    /// Some cell looks like `1.234`, in a file where the point may separate thousands.
    ambiguous: bool,
    /// Whether some cell has a point that can only be a decimal mark, and not a thousands separator, as in `1.5`.
    proven: bool,
}

impl InferredType {
    #[inline]
    pub fn observe(&mut self, cell: Cell, locale: &Locale) {
        match cell.origin {
            Origin::Written | Origin::Sheet if matches!(self, Self::Text) || cell.text.is_empty() => {}
            Origin::Written | Origin::Sheet => *self = self.join(Self::of(cell, locale)).unwrap_or(Self::Text),
            Origin::JsonString => *self = self.join(Self::Text).unwrap_or(Self::Json),
            Origin::Json => *self = self.join(Self::of_json(cell.text)).unwrap_or(Self::Json),
        }
    }

    #[inline]
    fn of(cell: Cell, locale: &Locale) -> Self {
        let Cell { text, origin } = cell;
        let date = |midnight| Self::Dates { in_sheet: origin == Origin::Sheet, range: TimestampRange::of(midnight) };
        let timestamp = |instant: NaiveDateTime, zoned| Self::Timestamps { zoned, range: TimestampRange::of(instant) };

        if let Some(number) = plain::number(text, cell.mark(locale.decimal.unwrap_or(DecimalMark::Point))) {
            let ambiguous = locale.point_is_ambiguous && cell.follows_locale() && may_be_thousands(&number);
            let numbers = Numbers::of(&number, text, ambiguous);
            Self::Numbers(Numbers { proven: numbers.proven && cell.follows_locale(), ..numbers })
        } else if plain::boolean(text).is_some() {
            Self::Booleans
        } else if let Some(parsed_date) = locale.date_format.as_ref().and_then(|format| format.read(text)) {
            match parsed_date.instant() {
                Some(instant) if parsed_date.clock.is_some() => timestamp(instant, parsed_date.is_zoned()),
                Some(midnight) => date(midnight),
                None => Self::Text,
            }
        } else if let Some(day) = plain::date(text) {
            date(day.into())
        } else if let Some(plain::Timestamp { instant, zoned }) = plain::timestamp(text) {
            timestamp(instant.naive_utc(), zoned)
        } else {
            Self::Text
        }
    }

    fn of_json(value: &str) -> Self {
        match value.as_bytes().first() {
            Some(b't' | b'f') => Self::Booleans,
            Some(b'{' | b'[') => Self::Json,
            _ => plain::number(value, DecimalMark::Point)
                .or_else(|| Amount::parse(value)?.read(DecimalMark::Point))
                .filter(|number| {
                    number.whole_digits() <= f64::MAX_10_EXP as usize || value.parse().is_ok_and(f64::is_finite)
                })
                .map_or(Self::Json, |number| Self::Numbers(Numbers::of(&number, value, false))),
        }
    }

    /// Combines `self`, the type of the cells so far, with `cell`, the type of one more cell. Returns `None` if no type
    /// fits both.
    #[inline]
    fn join(self, cell: Self) -> Option<Self> {
        use InferredType::{Booleans, Dates, Text, Timestamps};
        Some(match (self, cell) {
            (Self::None, _) | (Booleans, Booleans) | (Text, Text) => cell,
            (Self::Numbers(all), Self::Numbers(one)) => Self::Numbers(all.join(one)),
            (Dates { in_sheet, range }, Dates { in_sheet: also, range: more }) => {
                Dates { in_sheet: in_sheet && also, range: range.join(more) }
            }
            (Timestamps { zoned, range }, Timestamps { zoned: also, range: more }) if zoned == also => {
                Timestamps { zoned, range: range.join(more) }
            }
            (Timestamps { zoned: false, range }, Dates { in_sheet: true, range: more })
            | (Dates { in_sheet: true, range }, Timestamps { zoned: false, range: more }) => {
                Timestamps { zoned: false, range: range.join(more) }
            }
            _ => return None,
        })
    }

    /// Whether all cells are numbers, but no cell shows whether the point is a decimal mark or separates thousands.
    pub fn is_ambiguous(&self) -> bool {
        matches!(self, Self::Numbers(Numbers { ambiguous: true, proven: false, .. }))
    }

    /// Returns the Arrow type inferred for the column, or `None` if its values must be kept as JSON text. `from_json`
    /// says whether the cells came from a JSON file.
    pub fn conclude(&self, from_json: bool) -> Option<DataType> {
        Some(match *self {
            _ if self.is_ambiguous() => DataType::Utf8,
            Self::Numbers(Numbers { fit_i64: true, .. }) => DataType::Int64,
            Self::Numbers(Numbers { whole_digits, places, .. })
                if whole_digits + places <= usize::from(DECIMAL128_MAX_PRECISION) =>
            {
                DataType::Decimal128(DECIMAL128_MAX_PRECISION, places as i8)
            }
            // These JSON numbers have too many digits for a decimal. Use floats if any has a point or an exponent.
            // Otherwise they are more likely ids than quantities, so they stay JSON text and keep all their digits.
            Self::Numbers(Numbers { proven, .. }) if from_json => proven.then_some(DataType::Float64)?,
            Self::Booleans => DataType::Boolean,
            Self::Dates { .. } => DataType::Date32,
            Self::Timestamps { zoned, range } => range.data_type(zoned).unwrap_or(DataType::Utf8),
            Self::Json => return None,
            _ => DataType::Utf8,
        })
    }
}

impl Numbers {
    #[inline]
    fn of(number: &Number, text: &str, ambiguous: bool) -> Self {
        let is_integer = text.len() == number.whole.len() + usize::from(number.negative);
        Self {
            whole_digits: number.whole_digits(),
            places: number.places(),
            fit_i64: is_integer && (text.len() < 19 || text.parse::<i64>().is_ok()),
            ambiguous,
            proven: !is_integer && !ambiguous,
        }
    }

    #[inline]
    fn join(self, other: Self) -> Self {
        Self {
            whole_digits: self.whole_digits.max(other.whole_digits),
            places: self.places.max(other.places),
            fit_i64: self.fit_i64 && other.fit_i64,
            ambiguous: self.ambiguous || other.ambiguous,
            proven: self.proven || other.proven,
        }
    }
}

fn may_be_thousands(number: &Number) -> bool {
    number.fraction.len() == 3 && number.whole.len() <= 3 && number.whole != "0"
}
