//! Writes a sheet as CSV. Each row of the sheet becomes one CSV row, so that messages give the sheet's own row numbers.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use calamine::DataRef;

use super::{Workbook, cells, formulas};
use crate::limits::{MAX_COLUMNS, MAX_UNPACKED_BYTES};
use crate::read::notes::{Notes, Tally};
use crate::read::panics::Failure;

/// The most rows that xlsx allows.
const SHEET_ROWS: u32 = 1 << 20;

/// The smallest number with more than the 15 digits that a spreadsheet keeps.
const INEXACT_FROM: f64 = 1e15;

pub(super) fn is_empty(workbook: &mut Workbook, name: &str) -> Result<bool, Failure> {
    let mut reader = workbook.worksheet_cells_reader(name)?;
    while let Some(cell) = reader.next_cell()? {
        if *cell.get_value() != DataRef::Empty {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Writes the sheet to `out`, and returns its number of columns. The outer error means a bad workbook, and the inner
/// one a failure to write `out`.
pub(super) fn write(
    workbook: &mut Workbook,
    name: &str,
    out: &File,
    notes: &mut Notes,
) -> Result<io::Result<usize>, Failure> {
    let mut reader = workbook.worksheet_cells_reader(name)?;
    let mut out = BufWriter::new(out);
    let mut last = None;
    let mut width = 0;
    let mut written = 0;
    let mut text = String::new();
    let mut has_gaps = false;
    let mut errors = Tally::default();
    let mut inexact = Tally::default();
    let code_digits: Vec<_> = reader.styles().iter().map(cells::code_digits).collect();
    while let Some((cell, style)) = reader.next_cell_with_style_id()? {
        let (row, column) = cell.get_position();
        let line = u64::from(row) + 1;
        match cell.get_value() {
            DataRef::Empty => {
                has_gaps = true;
                continue;
            }
            DataRef::Error(_) => errors.add(line),
            DataRef::Float(number) if number.abs() >= INEXACT_FROM => inexact.add(line),
            _ => {}
        }
        if last >= Some((row, column)) || row >= SHEET_ROWS || column as usize >= MAX_COLUMNS {
            return Err(format!("a cell of row {line} is out of order or out of range").into());
        }
        let (last_row, last_column) = last.replace((row, column)).unwrap_or_default();
        text.clear();
        text.extend(std::iter::repeat_n('\n', (row - last_row) as usize));
        text.extend(std::iter::repeat_n(',', (if row == last_row { column - last_column } else { column }) as usize));
        cells::spell(cell.get_value(), code_digits.get(style).copied().flatten(), &mut text);

        width = width.max(column as usize + 1);
        written += text.len() as u64;
        if written > MAX_UNPACKED_BYTES {
            return Err(format!("the sheet's text is past the limit of {MAX_UNPACKED_BYTES} bytes").into());
        }
        if let Err(error) = out.write_all(text.as_bytes()) {
            return Ok(Err(error));
        }
    }
    drop(reader);
    // An empty cell may be a formula with no saved result. Finding those takes a second pass, because `calamine` cannot
    // return both a cell's style and its formula in one pass.
    if has_gaps {
        notes.count("formulas saved without a result, read as empty", formulas::uncomputed(workbook, name)?);
    }
    notes.count("cells that show an error such as #N/A, read as text", errors);
    notes.count("numbers of more than 15 digits, whose last digits a workbook does not keep", inexact);
    Ok(out.flush().map(|()| width))
}
