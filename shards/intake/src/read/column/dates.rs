//! Finds the order of day and month in a column that is declared to hold dates or timestamps, from all of its cells.

use arrow::datatypes::{DataType, TimeUnit};
use chrono::{Datelike, NaiveDateTime, Timelike};

use super::{ColumnError, ExampleCell, Locale};
use crate::read::spelling::date::{DateFormat, DateOrder, ParsedDate};
use crate::read::spelling::plain;

/// Whether any of a column's timestamps needs nanosecond precision, and whether any is outside the years that
/// nanosecond timestamps can represent. Together these decide the column's time unit.
#[derive(Clone, Copy, Default)]
pub(super) struct TimestampRange {
    need_nanos: bool,
    exceed_nanos: bool,
}

impl TimestampRange {
    pub fn of(instant: NaiveDateTime) -> Self {
        Self {
            need_nanos: !instant.nanosecond().is_multiple_of(1000),
            exceed_nanos: instant.and_utc().timestamp_nanos_opt().is_none(),
        }
    }

    pub fn join(self, other: Self) -> Self {
        Self { need_nanos: self.need_nanos || other.need_nanos, exceed_nanos: self.exceed_nanos || other.exceed_nanos }
    }

    /// Returns the Arrow type that holds all the timestamps exactly. Returns `None` if they need nanosecond precision,
    /// but some lie outside the years that 64 bits of nanoseconds can represent (1677 to 2262).
    pub fn data_type(self, zoned: bool) -> Option<DataType> {
        let unit = if self.need_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
        (!(self.need_nanos && self.exceed_nanos)).then(|| DataType::Timestamp(unit, zoned.then(|| "UTC".into())))
    }
}

#[derive(Default)]
pub(super) struct DateDetector {
    /// For each date order (day, month or year first), the first cell that cannot be read in that order.
    ruled_out_by: [Option<ExampleCell>; 3],
    /// For each pair of date orders (day, month or year first), the first cell that the two orders read as different
    /// dates. A pair is stored at the index of the one order that is not in the pair.
    ambiguous: [Option<ExampleCell>; 3],
    range: TimestampRange,
    zoned: bool,
    short_years: bool,
}

impl DateDetector {
    #[inline(always)]
    pub fn observe(&mut self, text: &str, line: u64, locale: &Locale) -> Result<(), ColumnError> {
        // Fast path: an ISO date is valid in every date order, so it rules out none. If it is within the range of
        // nanosecond timestamps (1677 to 2262), it does not affect the time unit either, so there is nothing to record.
        match plain::date(text).filter(|_| locale.date_format.is_none()) {
            Some(date) if (1678..2262).contains(&date.year()) => {}
            Some(date) => self.record(ParsedDate { date, clock: None, short_year: false }),
            None => return self.observe_each_reading(text, line, locale),
        }
        Ok(())
    }

    fn observe_each_reading(&mut self, text: &str, line: u64, locale: &Locale) -> Result<(), ColumnError> {
        let example = || ExampleCell::of(text, line);
        if let Some(format) = &locale.date_format {
            self.record(format.read(text).ok_or_else(|| example().refuse("is not a date in the given --date-format"))?);
            return Ok(());
        }
        let readings = DateOrder::ALL.map(|order| DateFormat::found(order).read(text));
        let no_date =
            || example().refuse("is not a date in a known form; correct it, or describe it with --date-format");
        self.record(readings.into_iter().flatten().next().ok_or_else(no_date)?);

        let earlier = self.ruled_out_by.iter().flatten().max_by_key(|earlier| earlier.line).cloned();
        for order in 0..3 {
            if readings[order].is_none() {
                self.ruled_out_by[order].get_or_insert_with(example);
            }
            if readings[(order + 1) % 3] != readings[(order + 2) % 3] {
                self.ambiguous[order].get_or_insert_with(example);
            }
        }
        match earlier {
            Some(ExampleCell { text, line }) if self.ruled_out_by.iter().all(Option::is_some) => Err(example().refuse(
                &format!("and {text} on line {line} differ in the order of day and month; write the column one way"),
            )),
            _ => Ok(()),
        }
    }

    fn record(&mut self, parsed_date: ParsedDate) {
        self.range = self.range.join(parsed_date.instant().map(TimestampRange::of).unwrap_or_default());
        self.zoned |= parsed_date.is_zoned();
        self.short_years |= parsed_date.short_year;
    }

    /// The timestamp type for the column. If no unit holds every cell, the second pass refuses the first cell that does
    /// not fit.
    pub fn timestamp_type(&self) -> DataType {
        let micros = DataType::Timestamp(TimeUnit::Microsecond, self.zoned.then(|| "UTC".into()));
        self.range.data_type(self.zoned).unwrap_or(micros)
    }

    /// Returns the column's date format. Anything that the user should be told is added to `remarks`.
    pub fn conclude(&self, locale: &Locale, remarks: &mut Vec<String>) -> Result<DateFormat, ColumnError> {
        remarks.extend(self.short_years.then(|| "two-digit years as 1969 to 2068".to_owned()));
        if let Some(format) = &locale.date_format {
            return Ok(format.clone());
        }
        let mut fitting = DateOrder::ALL.into_iter().filter(|&order| self.ruled_out_by[order as usize].is_none());
        let order = fitting.next().unwrap_or(DateOrder::Year);
        for other in fitting {
            if let Some(ambiguous) = &self.ambiguous[3 - order as usize - other as usize] {
                return Err(ambiguous.refuse(&format!(
                    "may be {} or {}, and no other cell shows which; give --date-format {} or --date-format {}",
                    order.name(),
                    other.name(),
                    order.flag(),
                    other.flag()
                )));
            }
        }
        remarks.extend(self.ruled_out_by.iter().any(Option::is_some).then(|| order.name().to_owned()));
        Ok(DateFormat::found(order))
    }
}
