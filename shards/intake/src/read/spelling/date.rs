//! Parses dates as people write them, with or without a time: ISO (`2024-01-31`), compact (`20240131`), numeric with
//! the day, month or year first (`31/01/2024`), or with the month's name (`31 Jan 2024`).

use chrono::format::{self, Item, Parsed, StrftimeItems};
use chrono::{Datelike, NaiveDate, NaiveDateTime, TimeDelta};

use super::number::{all_digits, small, split_digits};
use super::time::TimeOfDay;
use super::{months, plain};

/// Two-digit years below this are in the 2000s, and the rest are in the 1900s, as in POSIX.
const CENTURY_PIVOT: u32 = 69;

/// Which part of a date comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::read) enum DateOrder {
    Day,
    Month,
    Year,
}

impl DateOrder {
    pub const ALL: [Self; 3] = [Self::Day, Self::Month, Self::Year];

    pub fn name(self) -> &'static str {
        ["day first", "month first", "year first"][self as usize]
    }

    /// The value of `--date-format` that selects this order.
    pub fn flag(self) -> &'static str {
        ["dmy", "mdy", "ymd"][self as usize]
    }
}

/// A date, at midnight unless it has a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::read) struct ParsedDate {
    pub date: NaiveDate,
    pub clock: Option<TimeOfDay>,
    /// The year was written with two digits.
    pub short_year: bool,
}

impl ParsedDate {
    pub fn is_zoned(&self) -> bool {
        self.clock.is_some_and(|clock| clock.offset.is_some())
    }

    /// The date and time, converted to UTC if there is a zone.
    pub fn instant(&self) -> Option<NaiveDateTime> {
        let clock = self.clock.unwrap_or_default();
        self.date.and_time(clock.time).checked_sub_signed(clock.offset.unwrap_or_default())
    }
}

/// How the dates of a column are written.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::read) struct DateFormat {
    order: DateOrder,
    pattern: Option<Vec<Item<'static>>>,
    /// Whether the format comes from `--date-format`. That allows forms, such as `240131`, that are too ambiguous to
    /// detect.
    given: bool,
}

impl DateFormat {
    pub const FORMS: &str = "dmy, mdy, ymd, or a pattern such as DD/MM/YYYY or %d/%m/%Y";

    pub fn found(order: DateOrder) -> Self {
        Self { order, pattern: None, given: false }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (mut letters, pattern): (Vec<_>, _) = if text.contains('%') {
            let fields = text.split('%').skip(1).filter_map(|field| field.chars().find(char::is_ascii_alphabetic));
            let parts = fields.map(|field| match field {
                'd' | 'e' => "d",
                'm' | 'b' | 'B' | 'h' => "m",
                'Y' | 'y' => "y",
                'F' | 's' => "ymd",
                'D' => "mdy",
                'j' => "md",
                _ => "",
            });
            (parts.flat_map(str::bytes).collect(), Some(StrftimeItems::new(text).parse_to_owned().ok()?))
        } else {
            (text.to_ascii_lowercase().bytes().filter(u8::is_ascii_alphabetic).collect(), None)
        };
        letters.dedup();
        let order = DateOrder::ALL.into_iter().find(|order| letters.starts_with(order.flag().as_bytes()));
        let whole_date = pattern.is_some() && b"dmy".iter().all(|letter| letters.contains(letter));
        Some(Self { order: order.or(whole_date.then_some(DateOrder::Year))?, pattern, given: true })
    }

    pub fn has_pattern(&self) -> bool {
        self.pattern.is_some()
    }

    /// Parses a cell. One `--date-format` applies to every column of a file, so an unambiguous date, such as an ISO
    /// one, is accepted even if it does not match the format.
    pub fn read(&self, cell: &str) -> Option<ParsedDate> {
        let iso = || plain::date(cell).map(|date| ParsedDate { date, clock: None, short_year: false });
        self.by_pattern(cell).or_else(iso).or_else(|| {
            let (day, clock) = split_time(cell)?;
            let (date, short_year) = self.day(day)?;
            Some(ParsedDate { date, clock, short_year })
        })
    }

    fn by_pattern(&self, cell: &str) -> Option<ParsedDate> {
        let mut parsed = Parsed::new();
        format::parse(&mut parsed, cell, self.pattern.as_ref()?.iter()).ok()?;
        let (date, time) = match parsed.to_naive_datetime_with_offset(parsed.offset().unwrap_or(0)) {
            Ok(local) => (local.date(), Some(local.time())),
            Err(_) if parsed.hour_mod_12().is_none() => (parsed.to_naive_date().ok()?, None),
            Err(_) => return None,
        };
        let offset = parsed.offset().map(|seconds| TimeDelta::seconds(seconds.into()));
        let clock = time.map(|time| TimeOfDay { time, offset });
        // Require a four-digit year, because `%Y` would parse the `15` of `1/2/15` as the year 15.
        (1000..=9999).contains(&date.year()).then_some(ParsedDate {
            date,
            clock,
            short_year: parsed.year_mod_100().is_some(),
        })
    }

    fn day(&self, text: &str) -> Option<(NaiveDate, bool)> {
        if all_digits(text) {
            return self.compact(text);
        }
        let (numbers, month) = parts(text)?;
        match (numbers.as_slice(), month) {
            (&[year, day], Some(month))
                if year.len() == 4 || (self.given && self.order == DateOrder::Year && day.len() < 4) =>
            {
                assemble(year, month, day)
            }
            (&[day, year], Some(month)) => assemble(year, month, day),
            (&[year, month, day], None) if year.len() == 4 => assemble(year, small(month)?, day),
            (&[first, second, third], None) => match self.order {
                DateOrder::Day => assemble(third, small(second)?, first),
                DateOrder::Month => assemble(third, small(first)?, second),
                // Accept a two-digit year in first position only if the date has hyphens, or `--date-format` asks for
                // it. `YY/MM/DD` is rare, and allowing it would make nearly every date with slashes ambiguous.
                DateOrder::Year if self.given || text.contains('-') => assemble(first, small(second)?, third),
                DateOrder::Year => None,
            },
            _ => None,
        }
    }

    fn compact(&self, digits: &str) -> Option<(NaiveDate, bool)> {
        let year = digits.len().checked_sub(4).filter(|&year| year == 4 || (year == 2 && self.given))?;
        let year_first = || assemble(&digits[..year], small(&digits[year..year + 2])?, &digits[year + 2..]);
        let as_given = match self.order {
            DateOrder::Day if self.given => assemble(&digits[4..], small(&digits[2..4])?, &digits[..2]),
            DateOrder::Month if self.given => assemble(&digits[4..], small(&digits[..2])?, &digits[2..4]),
            _ => year_first(),
        };
        // Reject years before 1400, which suggest that the order is wrong. For example, `20110105` has the year 105 if
        // read as DDMMYYYY, and `01021012` has the year 102 if read as YYYYMMDD.
        let likely = |(date, _): &(NaiveDate, bool)| date.year() >= 1400;
        as_given.filter(likely).or_else(|| year_first().filter(|found| year == 4 && likely(found)))
    }
}

/// Whether a cell parses as a date with the day, the month or the year first.
pub(in crate::read) fn is_date(cell: &str) -> bool {
    DateOrder::ALL.into_iter().any(|order| DateFormat::found(order).read(cell).is_some())
}

fn split_time(cell: &str) -> Option<(&str, Option<TimeOfDay>)> {
    let Some(colon) = cell.find(':') else {
        let (day, rest) = split_digits(cell);
        let (time, zone) = split_digits(rest.strip_prefix(['T', ' ']).unwrap_or(rest));
        let (day, time) = match (day.len(), time.len()) {
            (14, 0) => day.split_at(8),
            (8, 6) => (day, time),
            _ => return Some((cell, None)),
        };
        return Some((day, Some(TimeOfDay::parse(&format!("{}:{}:{}{zone}", &time[..2], &time[2..4], &time[4..]))?)));
    };
    let day = cell[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let clock = TimeOfDay::parse(&cell[day.len()..])?;
    Some((day.strip_suffix('T').unwrap_or(day).trim_end_matches([' ', ',']), Some(clock)))
}

/// Splits a date into its numbers, and its month if that is written as a name.
fn parts(text: &str) -> Option<(Vec<&str>, Option<u32>)> {
    let mut numbers = Vec::new();
    let mut month = None;
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let taken = if first.is_ascii_digit() && numbers.len() < 3 {
            let (digits, _) = split_digits(rest);
            numbers.push(digits);
            digits.len()
        } else if matches!(first, '-' | '/' | '.' | ',' | ' ' | '\u{a0}' | '年' | '月' | '日')
            && rest.len() < text.len()
        {
            first.len_utf8()
        } else {
            let end = rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len());
            let word = rest[..end].to_lowercase();
            if !months::is_filler(&word) && month.replace(months::month(&word)?).is_some() {
                return None;
            }
            end
        };
        rest = &rest[taken..];
    }
    Some((numbers, month))
}

fn assemble(year: &str, month: u32, day: &str) -> Option<(NaiveDate, bool)> {
    let full_year = match (year.len(), small(year)?) {
        (4, year) => year,
        (2, year) => year + if year < CENTURY_PIVOT { 2000 } else { 1900 },
        _ => return None,
    };
    let day = small(day).filter(|_| day.len() <= 2)?;
    Some((NaiveDate::from_ymd_opt(full_year as i32, month, day)?, year.len() == 2))
}
