//! Checks every row of a delimited file, settles its columns, and notes what was irregular.

use super::header;
use super::layout::Layout;
use super::rows::Rows;
use crate::IntakeError;
use crate::read::column::{self, Column, Locale, Survey, Wishes};
use crate::read::notes::{Notes, Tally};

pub(super) struct Findings {
    /// Empty columns before the first of `columns`.
    pub margin: usize,
    pub columns: Vec<Column>,
    pub total_rows: u64,
}

pub(super) fn run(
    mut rows: Rows,
    layout: &Layout,
    wishes: &Wishes,
    notes: &mut Notes,
) -> Result<Findings, IntakeError> {
    let (source, names) = (rows.source().name.clone(), &layout.names);
    wishes.check_declared(&source, names, true, notes)?;
    // Spreadsheets write semicolons where the decimal mark is a comma, and a sheet's text cells are as someone typed them.
    let locale = Locale::new(wishes.settings, layout.delimiter == b';' || rows.is_sheet);
    let mut surveys: Vec<_> =
        names.iter().zip(wishes.of_header(names)).map(|(name, wish)| Survey::new(name.clone(), wish)).collect();
    let header = layout.header.as_deref().unwrap_or_default();
    let named = header.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
    let whole = if header.is_empty() { names.len() } else { named };

    let (mut total_rows, [mut short, mut padded, mut repeated]) = (0, [Tally::default(); 3]);
    while rows.advance()? {
        let row = &rows.row;
        if row.overflows(names.len()) {
            return Err(rows.refuse(too_wide(row.reach(), layout)));
        }
        if row.width() < whole && !rows.is_sheet {
            short.add(row.line);
        }
        if !header.is_empty() && row.cells().map(|cell| cell.text).take(named).eq(&header[..named]) {
            repeated.add(row.line);
        }
        for (survey, mut cell) in surveys.iter_mut().zip(row.cells()) {
            if cell.is_padded() {
                padded.add(row.line);
                // Only a column of text can keep the spaces, so they have no say in the type.
                cell.text = cell.text.trim();
            }
            if let Some(cell) = rows.value(cell).filter(|cell| !cell.text.is_empty()) {
                survey.weigh(cell, &source, row.line, &locale)?;
            }
        }
        total_rows += 1;
    }

    // These come of a separator at the end of each row.
    while surveys.len() > named.max(1) && surveys.last().is_some_and(Survey::is_idle) {
        surveys.pop();
    }
    let margin =
        header[..named].iter().zip(&surveys).take_while(|(cell, survey)| cell.is_empty() && survey.is_idle()).count();
    if margin > 0 {
        notes.add(format!("empty columns skipped before the first: {margin}"));
    }
    header::note_renamed(header, &names[..surveys.len()], margin, notes);
    let columns = column::settle(&surveys[margin..], &source, &locale, false, notes)?;
    notes.count("rows skipped because every cell is empty", rows.empty);
    notes.count("short rows, whose missing cells are empty", short);
    notes.count("rows that repeat the header, kept as data", repeated);
    let spaces =
        if layout.keeps_spaces { "cells with spaces around them, which text keeps" } else { "cells trimmed of spaces" };
    notes.count(spaces, padded);
    Ok(Findings { margin, columns, total_rows })
}

fn too_wide(cells: usize, layout: &Layout) -> String {
    let (others, width) =
        (if layout.header.is_some() { "the header has" } else { "the first rows have" }, layout.names.len());
    format!(
        "the row has {cells} cells, but {others} {width}; quote a cell that holds the separator, or correct the layout \
         with --delimiter or --header-row"
    )
}
