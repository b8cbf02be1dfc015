//! Finds which row of the sample is the header, if any is, and names the columns.
//!
//! People put titles, comments and summaries above a table. The data's width is measured on the later rows, and a row
//! is *full* if it is about that wide. The header is usually the first full row, provided it holds no numbers or dates.
//! The *margin* is the number of empty columns to the left of the table.

use std::collections::{HashMap, HashSet};

use super::sample::{SampleRow, commonest};
use crate::error::quoted;
use crate::read::notes::Notes;

/// How many rows from the top of the file are searched for a header that comes after summary rows. A summary row can be
/// as wide as the data, so the first row of that width is not always where the table starts.
const SUMMARY_ROWS: usize = 30;

/// The index, among the file's first rows, of the row at which the table starts: its header, or its first row of data
/// if it has no header. The rows above are skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Start {
    Header(usize),
    Data(usize),
    /// The row is directly above wider data, and could be a title, a header or data.
    Unclear(usize),
}

/// Finds the row at which the table starts. `expects` says whether a text is a column name that the caller asked for. A
/// row that contains such a name is likely to be the header.
pub(super) fn find(rows: &[SampleRow], expects: impl Fn(&str) -> bool) -> Start {
    let hashed = rows.iter().take_while(|row| row.starts_with_hash()).count();
    let width = data_width(if hashed < rows.len() { &rows[hashed..] } else { rows });
    let margin = rows[rows.len() / 2..].iter().map(SampleRow::indent).min().unwrap_or(0).min(width - 1);
    let is_full = |row| is_full(row, margin, width);
    let is_expected = |row: &SampleRow| row.row.cells().any(|cell| expects(cell.text));
    let is_names = |row: &SampleRow| row.problem.is_none() && !row.holds_values();

    let is_comment = |index: usize| {
        let row = &rows[index];
        let prose =
            row.text.trim_start_matches([' ', '"']).strip_prefix('#').is_some_and(|rest| rest.starts_with([' ', '#']));
        // Some programs write a header as `# x,y`. So the last `#` line may be a header if data directly follows it.
        let heads_data =
            index + 1 == hashed && rows.get(hashed).is_some_and(|next| !is_names(next) && !is_expected(next));
        !is_full(row) || (prose || width == 1) && !(heads_data && width > 1 && is_names(row))
    };
    let top = (0..hashed).find(|&index| !is_comment(index)).unwrap_or(hashed);
    let Some(full) = (top..rows.len()).find(|&index| is_full(&rows[index])) else {
        return if rows.get(top).is_some_and(is_names) { Start::Header(top) } else { Start::Data(top) };
    };

    // Recognise a header even if it has fewer cells than the data, so that the file is refused. If that header were
    // skipped as a title, the first row of data would silently become the header.
    let narrow_header = |index: &usize| rows[*index].filled() > 1 && is_names(&rows[*index]);
    if is_expected(&rows[full]) && (is_names(&rows[full]) || rows[full].used_width() >= width) {
        return Start::Header(full);
    }
    if let Some(expected) = (top..full).filter(narrow_header).find(|&index| is_expected(&rows[index])) {
        return Start::Header(expected);
    }
    let adjoining = (full > top && !rows[full].after_gap).then(|| full - 1);
    if is_names(&rows[full]) {
        return Start::Header(adjoining.filter(narrow_header).filter(|_| full + 1 == rows.len()).unwrap_or(full));
    }
    let below_summary = (full + 1..rows.len().min(SUMMARY_ROWS)).find(|&index| {
        let row = &rows[index];
        let set_apart = row.after_gap || rows[top..index].iter().all(|above| above.used_width() != row.used_width());
        let heads_data = rows.get(index + 1).is_some_and(|next| !is_names(next));
        set_apart && heads_data && row.filled() >= width - margin && is_names(row)
    });
    match (below_summary, adjoining) {
        (Some(header), _) => Start::Header(header),
        (None, Some(above)) if rows[above].used_width() > 1 && is_names(&rows[above]) => Start::Header(above),
        (None, Some(above)) if is_names(&rows[above]) => Start::Unclear(above),
        (None, _) => Start::Data((top..full).find(|&index| !is_names(&rows[index])).unwrap_or(full)),
    }
}

/// Returns how many columns the data uses. It is measured on the second half of `rows` (the file's first rows), since
/// title rows may outnumber data rows in the first half.
fn data_width(rows: &[SampleRow]) -> usize {
    let tail = &rows[rows.len() / 2..];
    let (used_width, _) = commonest(tail.iter().map(SampleRow::used_width));
    let is_split = commonest(tail.iter().map(SampleRow::width)).0 > 1 && rows.iter().any(|row| row.used_width() > 1);
    used_width.max(if is_split { 2 } else { 1 })
}

/// Checks whether a row fills about as many columns as the data does. The data is `width` columns wide, of which the
/// first `margin` are empty. A title that a spreadsheet padded with empty cells does not qualify.
fn is_full(row: &SampleRow, margin: usize, width: usize) -> bool {
    // A header often leaves the cell above a column of row labels blank, so count one such cell as half filled.
    let indexed = row.indent() > margin && row.used_width() >= width;
    let spans = row.filled() > 1 || row.used_width() >= width;
    row.width() >= width && spans && row.filled() * 2 + usize::from(indexed) > width - margin
}

pub(super) fn unnamed(position: usize) -> String {
    format!("column{}", position + 1)
}

/// Distinct names for a header's cells: `columnN` for a blank one, and `a_2` for the second `a`.
pub(super) fn distinct_names(cells: &[String]) -> Vec<String> {
    let mut taken: HashSet<String> = cells.iter().cloned().collect();
    let mut copies: HashMap<String, usize> = HashMap::new();
    let name = |(position, cell): (usize, &String)| {
        let stem = if cell.is_empty() { unnamed(position) } else { cell.clone() };
        if cell.is_empty() && taken.insert(stem.clone()) {
            return stem;
        }
        let copy = copies.entry(stem.clone()).or_insert(0);
        if !cell.is_empty() && *copy == 0 {
            *copy = 1;
            return stem;
        }
        let mut number = (*copy + 1).max(2);
        while !taken.insert(format!("{stem}_{number}")) {
            number += 1;
        }
        *copy = number;
        format!("{stem}_{number}")
    };
    cells.iter().enumerate().map(name).collect()
}

/// Adds a note for the user that lists the columns that were renamed because their header cell was blank or repeated.
pub(super) fn note_renamed(cells: &[String], names: &[String], positions: &[usize], notes: &mut Notes) {
    let renamed = positions.iter().filter(|at| cells.get(**at).is_some_and(|cell| *cell != names[**at]));
    let listed = renamed.map(|at| format!("column {} as {}", at + 1, quoted(&names[*at])));
    notes.list("the header has blank or repeated names, so named", listed);
}
