//! Converts an Arrow column from one type to another, and fails if any value would change.
//!
//! Each value is formatted as text and parsed like a cell of a text file, so that one set of rules decides what is
//! exact. Where a cast cannot change a value, the whole column is cast at once instead.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast_with_options;
use arrow::datatypes::{DataType, Date32Type, Field, Float32Type, Float64Type, Int64Type};
use arrow::util::display::{ArrayFormatter, FormatOptions};

use super::builder::ColumnBuilder;
use super::declared::type_name;
use super::{Cell, ColumnParser, ColumnProfile, Locale, Origin};
use crate::casts::{STRICT, ticks_per_second};
use crate::chunk::holds_json;
use crate::error::printable;
use crate::read::spelling::date::{DateFormat, DateOrder};
use crate::read::spelling::number::DecimalMark;
use crate::{Chunk, IntakeError, Places, ReadAs};

/// Whether a column holds text, whose decimal mark or date order must be detected before it is converted.
pub(in crate::read) fn holds_text(field: &Field) -> bool {
    matches!(field.data_type(), DataType::Utf8 | DataType::Binary)
}

/// Converts the column at `position` to the type `read_as`. It is meant for values that a program computed, so no
/// decimal mark or date order is detected. A value that the conversion would change is refused, with its file and row.
pub fn convert(chunk: &Chunk, position: usize, read_as: ReadAs) -> Result<ArrayRef, IntakeError> {
    let Some(data_type) = read_as.data_type() else { return Ok(Arc::clone(chunk.batch.column(position))) };
    let field = Arc::new(Field::new("", data_type, true));
    let dates = DateFormat::found(DateOrder::Year);
    ColumnParser { field, mark: DecimalMark::Point, dates, drops_zeros: true, drops_times: read_as == ReadAs::Day }
        .convert(chunk, position)
}

impl ColumnProfile {
    pub fn observe_all(&mut self, chunk: &Chunk, position: usize, locale: &Locale) -> Result<(), IntakeError> {
        self.counts_rows = matches!(chunk.places, Places::Rows { .. });
        for_each_cell(chunk, position, &DataType::Utf8, |row, cell| match cell {
            Some(cell) => self.observe(cell, &chunk.source, chunk.number(row), locale),
            None => Ok(()),
        })
    }
}

impl ColumnParser {
    /// Converts the column at `position` of `chunk` to this parser's type.
    pub fn convert(&self, chunk: &Chunk, position: usize) -> Result<ArrayRef, IntakeError> {
        if let Some(whole) = cast_whole(chunk.batch.column(position), self.field.data_type()) {
            return Ok(whole);
        }
        let mut builder = ColumnBuilder::new(self);
        for_each_cell(chunk, position, self.field.data_type(), |row, cell| {
            builder.push(cell).map_err(|problem| refusal(chunk, position, row, problem))
        })?;
        builder.finish().map_err(|error| refusal(chunk, position, 0, printable(&error.to_string())))
    }
}

fn refusal(chunk: &Chunk, position: usize, row: usize, problem: String) -> IntakeError {
    IntakeError::Cell {
        place: chunk.place(row),
        column: chunk.batch.schema_ref().field(position).name().clone(),
        problem,
    }
}

/// Converts a whole column in one cast. Returns `None` if no such cast applies or if it fails. The caller then goes
/// cell by cell, which also finds the row to blame.
fn cast_whole(array: &ArrayRef, wanted: &DataType) -> Option<ArrayRef> {
    let midnights = |ticks_a_second: i64| {
        let ticks = cast_with_options(array, &DataType::Int64, &STRICT).ok()?;
        let day = 86_400 * ticks_a_second;
        let days = |ticks: i64| i32::try_from(ticks / day).ok().filter(|_| ticks % day == 0).ok_or(());
        Some(Arc::new(ticks.as_primitive::<Int64Type>().try_unary::<_, Date32Type, _>(days).ok()?) as ArrayRef)
    };
    match (array.data_type(), wanted) {
        (DataType::Decimal128(_, given), DataType::Decimal128(_, scale)) if given <= scale => {
            cast_with_options(array, wanted, &STRICT).ok()
        }
        (given, _) if given.is_integer() && (wanted.is_numeric() || *wanted == DataType::Utf8) => {
            cast_with_options(array, wanted, &STRICT).ok()
        }
        (DataType::Date64, DataType::Date32) => midnights(1_000),
        (DataType::Timestamp(unit, zone), DataType::Date32)
            if matches!(zone.as_deref(), None | Some("UTC" | "+00:00")) =>
        {
            midnights(ticks_per_second(*unit))
        }
        _ => None,
    }
}

/// Formats each value of the column at `position` as a text cell, and calls `each` with it. `wanted` is the type that
/// the cells will be parsed as.
fn for_each_cell(
    chunk: &Chunk,
    position: usize,
    wanted: &DataType,
    mut each: impl FnMut(usize, Option<Cell>) -> Result<(), IntakeError>,
) -> Result<(), IntakeError> {
    let array = chunk.batch.column(position);
    let is_json = holds_json(chunk.batch.schema_ref().field(position));
    let refuse = |row, problem| refusal(chunk, position, row, problem);
    let unfit = || refuse(0, format!("it holds {}, which is no {}", type_name(array.data_type()), type_name(wanted)));
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::new()).ok();
    let formatter = formatter.filter(|_| !array.data_type().is_nested()).ok_or_else(unfit)?;
    let nulls = array.logical_nulls();
    let mut spelled = String::new();
    for row in 0..array.len() {
        spelled.clear();
        let own = match array.data_type() {
            _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => Ok(None),
            DataType::Utf8 => Ok(Some(array.as_string::<i32>().value(row))),
            DataType::Binary => {
                str::from_utf8(array.as_binary::<i32>().value(row)).map(Some).map_err(|_| "it is not UTF-8".into())
            }
            DataType::Float32 => {
                float(array.as_primitive::<Float32Type>().value(row), f32::MANTISSA_DIGITS, wanted, &mut spelled)
            }
            DataType::Float64 => {
                float(array.as_primitive::<Float64Type>().value(row), f64::MANTISSA_DIGITS, wanted, &mut spelled)
            }
            _ => formatter.value(row).write(&mut spelled).map(|()| None).map_err(|error| printable(&error.to_string())),
        };
        let unquoted;
        let cell = match own.map_err(|problem| refuse(row, problem))? {
            Some(text) if !is_json => Some(Cell { text, origin: Origin::Written }),
            Some(json) => {
                unquoted = serde_json::from_str::<String>(json).ok();
                let string = unquoted.as_deref().map(|text| Cell { text, origin: Origin::JsonString });
                string.or(Some(Cell { text: json, origin: Origin::Json }))
            }
            None => Some(Cell { text: &spelled, origin: Origin::Sheet }).filter(|_| !spelled.is_empty()),
        };
        each(row, cell)?;
    }
    Ok(())
}

/// Formats a float with the fewest digits that parse back to it. NaN, which pandas uses for a missing value, is left
/// empty.
fn float<F: Copy + Into<f64> + std::fmt::Display>(
    value: F,
    mantissa_bits: u32,
    wanted: &DataType,
    spelled: &mut String,
) -> Result<Option<&'static str>, String> {
    let scale = if let DataType::Decimal128(_, scale) = wanted { *scale } else { 0 };
    if value.into().abs() * 10_f64.powi(scale.into()) >= 2_f64.powi(mantissa_bits.cast_signed()) {
        return Err(format!(
            "{value} is a float too large to have kept its last digits; write the column in an exact type"
        ));
    }
    if !value.into().is_nan() {
        write!(spelled, "{value}").map_err(|error| error.to_string())?;
    }
    Ok(None)
}
