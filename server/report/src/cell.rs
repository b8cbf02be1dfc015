//! One value of a report, and its exact form as text.

use std::fmt::{self, Display, Write};

use chrono::NaiveDate;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Cell<'a> {
    Blank,
    Text(&'a str),
    /// An identifier, such as a line number or a group number. It is written without thousands separators.
    Id(i64),
    /// An amount in minor units, such as cents, and its scale (the number of decimal places). A count has a scale of 0.
    Amount(i128, u8),
    /// Days since 1970.
    Date(i32),
    /// Tenths of a percent.
    Permille(u16),
}

impl Cell<'_> {
    pub fn count(count: u64) -> Self {
        Self::Amount(count.into(), 0)
    }

    /// `part` as a percentage of `whole`, rounded to a tenth of a percent. It is 100% only if the two are equal.
    pub fn share(part: i128, whole: i128) -> Self {
        Self::Permille(match part {
            0 => 0,
            _ if part == whole => 1000,
            _ => ((part * 1000 + whole / 2) / whole).min(999) as u16,
        })
    }
}

impl Display for Cell<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Blank => Ok(()),
            Self::Text(text) => out.write_str(text),
            Self::Id(id) => write!(out, "{id}"),
            Self::Amount(units, scale) => write_amount(units, scale.into(), out),
            Self::Date(days) => match NaiveDate::from_epoch_days(days) {
                Some(date) => write!(out, "{date}"),
                None => write!(out, "{days} days from 1970-01-01"),
            },
            Self::Permille(share) => write!(out, "{}.{}%", share / 10, share % 10),
        }
    }
}

fn write_amount(units: i128, scale: usize, out: &mut fmt::Formatter) -> fmt::Result {
    let digits = format!("{:01$}", units.unsigned_abs(), scale + 1);
    let (whole, decimals) = digits.split_at(digits.len() - scale);
    if units < 0 {
        out.write_char('-')?;
    }
    for (i, digit) in whole.char_indices() {
        if i > 0 && (whole.len() - i) % 3 == 0 {
            out.write_char(',')?;
        }
        out.write_char(digit)?;
    }
    if decimals.is_empty() { Ok(()) } else { write!(out, ".{decimals}") }
}

/// The name of a column, and whether its cells are numbers, which are aligned to the right.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Heading<'a> {
    pub name: &'a str,
    pub numeric: bool,
}

impl<'a> Heading<'a> {
    pub const fn text(name: &'a str) -> Self {
        Self { name, numeric: false }
    }

    pub const fn number(name: &'a str) -> Self {
        Self { name, numeric: true }
    }
}
