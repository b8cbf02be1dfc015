//! Writes cells without losing anything: a number or a date that a spreadsheet cannot hold is written as text.
//!
//! Text is always written as a string cell, which no spreadsheet reads as a formula.

use std::ops::RangeInclusive;

use rust_xlsxwriter::{Color, Format, FormatAlign, Worksheet};

use crate::Result;
use crate::cell::{Cell, Heading};
use crate::limits::{CELL_UNITS, NUMBER_DIGITS};

/// The serial number of 1970-01-01. Spreadsheets store a date as a *serial number*, which is a count of days.
const EPOCH_SERIAL: i64 = 25_569;

/// The serial numbers of the dates that can be written as date cells: 1900-03-01 to 9999-12-31. For earlier dates,
/// spreadsheets disagree with the calendar and with each other.
const SERIALS: RangeInclusive<i64> = 61..=2_958_465;

/// The most decimals that a plan allows an amount.
const MAX_SCALE: usize = 18;

/// Writes cells, each in the format that suits its value.
pub(super) struct CellWriter {
    text: Format,
    /// For a number that is written as text.
    digits: Format,
    id: Format,
    /// The format for amounts with each number of decimal places, indexed by that number.
    amounts: Vec<Format>,
    date: Format,
    percent: Format,
}

impl CellWriter {
    pub fn new(base: &Format) -> Self {
        // In an Excel number format, the suffix `_W` adds padding as wide as the letter W to the right of the number.
        let number = |pattern: &str| base.clone().set_num_format(format!("{pattern}_W")).set_align(FormatAlign::Right);
        let amount = |scale| number(format!("#,##0.{}", "0".repeat(scale)).trim_end_matches('.'));
        Self {
            text: base.clone(),
            digits: number("@"),
            id: number("0"),
            amounts: (0..=MAX_SCALE).map(amount).collect(),
            date: base.clone().set_num_format("yyyy-mm-dd").set_align(FormatAlign::Left),
            percent: number("0.0%"),
        }
    }

    /// Writes a cell, and returns about how many characters wide it is. Text must be within [`CELL_UNITS`].
    pub fn write(&self, sheet: &mut Worksheet, row: u32, column: u16, cell: Cell) -> Result<usize> {
        let exact = |units: i128| units.unsigned_abs() < 10u128.pow(NUMBER_DIGITS);
        let digits = |units: i128| units.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1;
        let (number, format, width) = match cell {
            Cell::Blank | Cell::Text("") => return Ok(0),
            Cell::Text(text) => {
                sheet.write_string_with_format(row, column, text, &self.text)?;
                return Ok(text.chars().map(|c| if c < '\u{2e80}' { 1 } else { 2 }).sum());
            }
            Cell::Id(id) if exact(id.into()) => (id as f64, &self.id, digits(id.into()) + 1),
            // `units` and the power of ten are both exact as `f64`, so dividing them gives the `f64` nearest to the
            // amount.
            Cell::Amount(units, scale) if exact(units) => {
                let width = digits(units).max(usize::from(scale) + 1) * 4 / 3 + 2;
                (units as f64 / 10u64.pow(scale.into()) as f64, &self.amounts[usize::from(scale)], width)
            }
            Cell::Date(days) if SERIALS.contains(&(i64::from(days) + EPOCH_SERIAL)) => {
                ((i64::from(days) + EPOCH_SERIAL) as f64, &self.date, "yyyy-mm-dd".len())
            }
            Cell::Permille(share) => (f64::from(share) / 1000.0, &self.percent, "100.0%".len()),
            Cell::Id(_) | Cell::Amount(..) | Cell::Date(_) => {
                let text = cell.to_string();
                let format = if let Cell::Date(_) = cell { &self.text } else { &self.digits };
                sheet.write_string_with_format(row, column, &text, format)?;
                return Ok(text.len());
            }
        };
        sheet.write_number_with_format(row, column, number, format)?;
        Ok(width)
    }
}

/// Writes a row of headings. `indent` moves right-aligned headings to the left, so that the column's filter button does
/// not cover them.
pub(super) fn write_headings(sheet: &mut Worksheet, row: u32, headings: &[Heading], indent: u8) -> Result<()> {
    let left = Format::new().set_bold().set_font_color(Color::White).set_background_color(0x24384d);
    let left = left.set_align(FormatAlign::VerticalCenter);
    let right = left.clone().set_align(FormatAlign::Right).set_indent(indent);
    sheet.set_row_height(row, 21)?;
    for (heading, column) in headings.iter().zip(0..) {
        sheet.write_string_with_format(row, column, heading.name, if heading.numeric { &right } else { &left })?;
    }
    Ok(())
}

/// Splits `text` into the longest prefix that fits in a cell, and the rest.
pub(super) fn split_at_cell_limit(text: &str) -> (&str, &str) {
    if text.len() <= CELL_UNITS {
        return (text, "");
    }
    let mut units = 0;
    let overflows = |c: char| {
        units += c.len_utf16();
        units > CELL_UNITS
    };
    text.split_at(text.find(overflows).unwrap_or(text.len()))
}
