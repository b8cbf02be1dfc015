//! Checks every row of a delimited file, settles its columns, and notes what was irregular.

use super::layout::Layout;
use super::rows::Rows;
use super::{Input, header};
use crate::IntakeError;
use crate::read::column::{self, Column, Locale, Survey, Wishes};
use crate::read::notes::{Notes, Tally};

pub(super) struct Findings {
    /// The position of each column's cell in a row.
    pub positions: Vec<usize>,
    pub columns: Vec<Column>,
    pub total_rows: u64,
    /// For each pick, whether the file has it.
    pub found: Vec<bool>,
}

pub(super) fn run(input: Input, layout: &Layout, wishes: &Wishes, notes: &mut Notes) -> Result<Findings, IntakeError> {
    let (source, names) = (input.source.name.clone(), &layout.names);
    let start = || Rows::open(input, layout, wishes.settings.max_line_bytes);
    wishes.check_declared(&source, names, true, notes)?;
    // Spreadsheets write semicolons where the decimal mark is a comma, and a sheet's text cells are as someone typed them.
    let locale = Locale::new(wishes.settings, layout.delimiter == b';' || input.is_sheet());
    let header = layout.header.as_deref().unwrap_or_default();
    let named = header.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
    let whole = if header.is_empty() { names.len() } else { named };

    let margin = margin(&start, header[..named].iter().take_while(|cell| cell.is_empty()).count())?;
    let (mut asked, mut found): (Vec<_>, _) =
        (wishes.of_header(names).into_iter().enumerate().skip(margin).collect(), Vec::new());
    if wishes.picks.is_some() {
        let located = wishes.locate(&source, &names[margin..], &header[margin..])?;
        found = located.iter().map(Option::is_some).collect();
        asked = located.into_iter().flatten().map(|(at, wish)| (margin + at, wish.or(&asked[at].1))).collect();
    }
    let (mut positions, mut surveys): (Vec<_>, Vec<_>) =
        asked.into_iter().map(|(position, wish)| (position, Survey::new(names[position].clone(), wish))).unzip();

    let mut rows = start()?;
    let (mut total_rows, [mut short, mut padded, mut repeated, mut totals]) = (0, [Tally::default(); 4]);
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
        if row.cells().find(|cell| !cell.is_blank()).is_some_and(|cell| says_total(cell.text)) {
            totals.add(row.line);
        }
        for (survey, position) in surveys.iter_mut().zip(&positions) {
            let Some(mut cell) = row.cell(*position) else { continue };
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
    while wishes.picks.is_none() && margin + surveys.len() > named.max(1) && surveys.last().is_some_and(Survey::is_idle)
    {
        surveys.pop();
        positions.pop();
    }
    if margin > 0 {
        notes.add(format!("empty columns skipped before the first: {margin}"));
    }
    header::note_renamed(header, names, &positions, notes);
    let columns = column::settle(&surveys, &source, &locale, false, notes)?;
    notes.count("rows skipped because every cell is empty", rows.empty);
    notes.count("short rows, whose missing cells are empty", short);
    notes.count("rows that repeat the header, kept as data", repeated);
    notes.count("rows that say they are totals, kept as data", totals);
    let spaces =
        if layout.keeps_spaces { "cells with spaces around them, which text keeps" } else { "cells trimmed of spaces" };
    notes.count(spaces, padded);
    Ok(Findings { positions, columns, total_rows, found })
}

fn says_total(label: &str) -> bool {
    const WORDS: [&str; 9] =
        ["total", "totals", "subtotal", "grand total", "sum", "summe", "gesamt", "totale", "totaal"];
    let label = label.trim_ascii();
    let label = label.strip_suffix(':').unwrap_or(label);
    WORDS.iter().any(|word| word.eq_ignore_ascii_case(label))
}

/// How many columns are empty from top to bottom, of the first `unnamed`, whose header is blank.
fn margin(start: &dyn Fn() -> Result<Rows, IntakeError>, mut unnamed: usize) -> Result<usize, IntakeError> {
    if unnamed > 0 {
        let mut rows = start()?;
        while unnamed > 0 && rows.advance()? {
            unnamed = rows.row.cells().take(unnamed).position(|cell| !cell.is_blank()).unwrap_or(unnamed);
        }
    }
    Ok(unnamed)
}

fn too_wide(cells: usize, layout: &Layout) -> String {
    let (others, width) =
        (if layout.header.is_some() { "the header has" } else { "the first rows have" }, layout.names.len());
    format!(
        "the row has {cells} cells, but {others} {width}; quote a cell that holds the separator, or correct the layout \
         with --delimiter or --header-row"
    )
}
