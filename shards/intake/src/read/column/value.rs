//! Parses one cell as a value of its column's type, and fails if the value does not fit exactly.

use arrow::datatypes::{DataType, Date32Type, TimeUnit};
use chrono::{NaiveTime, Timelike};

use super::declared::type_name;
use super::{Cell, ColumnParser};
use crate::read::spelling::amount::Amount;
use crate::read::spelling::date::ParsedDate;
use crate::read::spelling::number::{DecimalMark, Number};
use crate::read::spelling::plain;
use crate::read::spelling::time::TimeOfDay;

const MILLIS_A_DAY: i128 = 86_400_000;
const NANOS_A_SECOND: u32 = 1_000_000_000;

/// What is wrong with a cell, worded to follow the cell's text in a message: `is not a date`.
pub(super) type Problem = String;

impl ColumnParser {
    /// The fast path of [`Self::fixed`], for integers, decimals and dates in their simplest form, such as `-12.5` or
    /// `2024-01-31`. If it returns `None`, the cell may still be valid, and the caller must try `fixed`.
    #[inline(always)]
    pub(super) fn plain(&self, cell: Cell, data_type: &DataType) -> Option<i64> {
        let scaled = |scale| plain::short_number(cell.text, cell.mark(self.mark))?.scaled(scale);
        match *data_type {
            DataType::Int64 => scaled(0),
            DataType::Decimal128(19.., scale) => scaled(scale),
            DataType::Date32 if !self.dates.has_pattern() => Some(plain::date(cell.text)?.to_epoch_days().into()),
            _ => None,
        }
    }

    /// Parses a cell of a fixed-width type, and returns the value's bits, sign-extended.
    #[inline]
    pub(super) fn fixed(&self, cell: Cell, data_type: &DataType) -> Result<i128, Problem> {
        use DataType::*;
        let integer = |least: i128, most: i128| self.exact(cell, 0, least, most, data_type);
        match *data_type {
            Int8 => integer(i8::MIN.into(), i8::MAX.into()),
            Int16 => integer(i16::MIN.into(), i16::MAX.into()),
            Int32 => integer(i32::MIN.into(), i32::MAX.into()),
            Int64 => integer(i64::MIN.into(), i64::MAX.into()),
            UInt8 => integer(0, u8::MAX.into()),
            UInt16 => integer(0, u16::MAX.into()),
            UInt32 => integer(0, u32::MAX.into()),
            UInt64 => integer(0, u64::MAX.into()),
            Decimal32(digits, scale)
            | Decimal64(digits, scale)
            | Decimal128(digits, scale)
            | Decimal256(digits, scale) => {
                let most = *NINES.get(usize::from(digits)).unwrap_or(&i128::MAX);
                self.exact(cell, scale, -most, most, data_type)
            }
            Float32 => match special_float(cell.text) {
                Some(special) => Some(special as f32),
                None => self.number(cell)?.float().filter(|float: &f32| float.is_finite()),
            }
            .map(|float| float.to_bits().into())
            .ok_or_else(|| out_of_range(data_type)),
            Float64 => match special_float(cell.text) {
                Some(special) => Some(special),
                None => self.number(cell)?.float().filter(|float: &f64| float.is_finite()),
            }
            .map(|float| float.to_bits().into())
            .ok_or_else(|| out_of_range(data_type)),
            Date32 => self.days(cell.text),
            Date64 => Ok(self.days(cell.text)? * MILLIS_A_DAY),
            Timestamp(unit, ref zone) => self.timestamp(cell.text, unit, zone.is_some()),
            Time32(unit) | Time64(unit) => match TimeOfDay::parse(cell.text) {
                Some(TimeOfDay { time, offset: None }) => {
                    ticks(time.num_seconds_from_midnight().into(), time.nanosecond(), unit)
                }
                _ => Err("is not a time of day such as 09:30:00".to_owned()),
            },
            _ => Err(unreadable(data_type)),
        }
    }

    #[inline]
    fn number<'a>(&self, cell: Cell<'a>) -> Result<Number<'a>, Problem> {
        let mark = cell.mark(self.mark);
        plain::number(cell.text, mark).map_or_else(|| self.local_number(cell.text, mark), Ok)
    }

    fn local_number<'a>(&self, text: &'a str, mark: DecimalMark) -> Result<Number<'a>, Problem> {
        let number = Amount::parse(text).and_then(|amount| amount.read(mark)).ok_or("is not a number")?;
        if !self.drops_zeros && number.fraction.is_empty() && number.whole.len() > 1 && number.whole.starts_with('0') {
            return Err(
                "would lose its leading zeros; if it is a number and no id, declare that with --types".to_owned()
            );
        }
        Ok(number)
    }

    #[inline]
    fn exact(&self, cell: Cell, scale: i8, least: i128, most: i128, data_type: &DataType) -> Result<i128, Problem> {
        let number = self.number(cell)?;
        match number.scaled(scale) {
            Some(value) if (least..=most).contains(&value) => Ok(value),
            None if scale == 0 && number.places() > 0 => Err("is not a whole number, as the column needs".to_owned()),
            None if number.places() as i64 > i64::from(scale) => {
                Err(format!("has more decimal places than the column's {scale}, and is not rounded to fit"))
            }
            _ => Err(out_of_range(data_type)),
        }
    }

    fn parsed_date(&self, text: &str) -> Result<ParsedDate, Problem> {
        self.dates.read(text).ok_or_else(|| "is not a date".to_owned())
    }

    fn days(&self, text: &str) -> Result<i128, Problem> {
        let parsed_date = self.parsed_date(text)?;
        if !self.drops_times && parsed_date.clock.is_some_and(|clock| clock.time != NaiveTime::MIN) {
            return Err("has a time of day, which a date would lose".to_owned());
        }
        Ok(Date32Type::from_naive_date(parsed_date.date).into())
    }

    fn timestamp(&self, text: &str, unit: TimeUnit, zoned: bool) -> Result<i128, Problem> {
        let parsed_date = self.parsed_date(text)?;
        match (parsed_date.is_zoned(), zoned) {
            (true, false) => return Err("has a time zone, but the column has none; leave it out".to_owned()),
            (false, true) => return Err("has no time zone, but the column has; add Z or an offset".to_owned()),
            _ => {}
        }
        let instant = parsed_date.instant().ok_or("is not a date")?.and_utc();
        ticks(instant.timestamp(), instant.timestamp_subsec_nanos(), unit)
    }
}

/// `NINES[n]` is the largest number of `n` digits.
const NINES: [i128; 39] = {
    let mut nines = [0; 39];
    let mut digits = 1;
    while digits < nines.len() {
        nines[digits] = nines[digits - 1] * 10 + 9;
        digits += 1;
    }
    nines
};

fn ticks(seconds: i64, nanos: u32, unit: TimeUnit) -> Result<i128, Problem> {
    let (tick, name) = match unit {
        TimeUnit::Second => (1_000_000_000, "seconds"),
        TimeUnit::Millisecond => (1_000_000, "milliseconds"),
        TimeUnit::Microsecond => (1_000, "microseconds"),
        TimeUnit::Nanosecond => (1, "nanoseconds"),
    };
    let ticks = i128::from(seconds) * i128::from(NANOS_A_SECOND / tick) + i128::from(nanos / tick);
    let fits = nanos.is_multiple_of(tick) && i64::try_from(ticks).is_ok();
    fits.then_some(ticks).ok_or_else(|| format!("cannot be held exactly in {name}, the column's unit"))
}

pub(super) fn special_float(text: &str) -> Option<f64> {
    text.parse().ok().filter(|_| text.ends_with(char::is_alphabetic))
}

pub(super) fn boolean(text: &str) -> Result<bool, Problem> {
    let any_of = |words: [&str; 5]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    match (any_of(["true", "t", "yes", "y", "1"]), any_of(["false", "f", "no", "n", "0"])) {
        (false, false) => Err("is not a boolean; write true or false".to_owned()),
        (value, _) => Ok(value),
    }
}

pub(super) fn bytes(hex: &str) -> Result<Vec<u8>, Problem> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let pairs = hex.as_bytes().chunks(2).map(|pair| Some((digit(pair[0])? * 16 + digit(*pair.get(1)?)?) as u8));
    pairs.collect::<Option<_>>().ok_or_else(|| "is not bytes in hexadecimal, as the column needs".to_owned())
}

fn out_of_range(data_type: &DataType) -> Problem {
    match data_type {
        DataType::Decimal128(digits, scale) => format!("is out of range for decimal({digits},{scale})"),
        other => format!("is out of range for the type {}", type_name(other)),
    }
}

pub(super) fn unreadable(data_type: &DataType) -> Problem {
    format!("cannot be read from text as {}; give this column in Parquet or Arrow", type_name(data_type))
}
