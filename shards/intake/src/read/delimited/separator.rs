//! Detects which of comma, tab, semicolon and bar separates a file's cells, by splitting the sample at each and scoring
//! the results.

use super::sample::{Sample, SampleRow, commonest, is_value};
use crate::error::quoted;

const CANDIDATES: [u8; 4] = *b",\t;|";

/// How well one candidate separator splits the file's first lines into a table.
struct Score {
    separator: u8,
    /// How many rows have the most frequent number of cells, among the rows that this separator splits.
    agreeing: usize,
    /// Whether this separator splits every row into the same number of cells.
    perfect: bool,
    /// How many other candidate separators remain inside unquoted cells that are not numbers, dates or times. Fewer is
    /// better.
    strays: usize,
    /// Whether every comma in the rows counted by `agreeing` is inside an amount or inside quotes. If so, the commas
    /// are probably not separators.
    explains_commas: bool,
}

/// Detects the separator. `usual` is the separator that the file's extension implies, and `expects` says whether a text
/// is a column name that the caller knows.
pub(super) fn find(sample: &Sample, usual: Option<u8>, expects: impl Fn(&str) -> bool) -> Result<u8, String> {
    let fallback = usual.unwrap_or(b',');
    // If the first line is a single column name, assume that the file has one column, so that any semicolons and bars
    // on later lines are part of the values. Backsight's export of a one-column result looks like this.
    if sample.first_line().is_some_and(|line| is_identifier(line) || expects(line))
        && sample
            .rows(fallback)
            .iter()
            .enumerate()
            .all(|(index, row)| row.width() == 1 && !(index == 1 && (row.after_gap || row.problem.is_some())))
    {
        return Ok(fallback);
    }
    let mut scores: Vec<_> = CANDIDATES.into_iter().filter_map(|separator| score(sample, separator)).collect();
    if scores.iter().any(|score| score.perfect) {
        scores.retain(|score| score.perfect);
    } else if scores.iter().any(|score| score.separator != b',' && score.explains_commas && score.agreeing > 1) {
        scores.retain(|score| score.separator != b',');
    }
    let rank = |score: &Score| (score.agreeing, std::cmp::Reverse(score.strays));
    let best = scores.iter().map(rank).max();
    let tied: Vec<_> = scores.iter().filter(|score| Some(rank(score)) == best).map(|score| score.separator).collect();
    match tied[..] {
        [] => Ok(fallback),
        [only] => Ok(only),
        [one, other, ..] => {
            usual.into_iter().chain([b'\t']).find(|separator| tied.contains(separator)).ok_or_else(|| {
                format!(
                    "{} and {} split its rows equally well; name the separator with --delimiter",
                    name(one),
                    name(other)
                )
            })
        }
    }
}

fn score(sample: &Sample, separator: u8) -> Option<Score> {
    let mut rows = sample.rows(separator);
    let comments = rows.iter().take_while(|row| row.starts_with_hash()).count();
    if comments < rows.len() {
        rows.drain(..comments);
    }
    let splits = |row: &&SampleRow| row.width() > 1;
    let (width, agreeing) = commonest(rows.iter().filter(splits).map(SampleRow::width));
    // Even the right separator may be missing from the first rows, if they are titles, or from later rows, if they have
    // only one cell. But it will not be missing from both. So rule out a candidate unless it splits the first row, or
    // at least half of the rows in the second half of the sample.
    let tail = &rows[rows.len() / 2..];
    if !splits(&rows.first()?) && tail.iter().filter(splits).count() * 2 < tail.len() {
        return None;
    }
    // `explains_commas` rules out the comma as the separator. Keep it false if a line that `separator` does not split
    // contains `,"`. That line may be a comma-separated row that opens a quoted cell, and the lines below it may be
    // just the text of that cell.
    let mut strays = 0;
    let mut explains_commas = !rows.iter().any(|row| !splits(&row) && row.text.contains(",\""));
    for cell in rows.iter().filter(|row| row.width() == width).flat_map(|row| row.row.cells()) {
        let found = cell.text.bytes().filter(|byte| CANDIDATES.contains(byte)).count();
        if found > 0 && !cell.quoted && !is_value(cell.text) {
            strays += found;
            explains_commas &= !cell.text.contains(',');
        }
    }
    (agreeing > 0).then_some(Score { separator, agreeing, perfect: agreeing == rows.len(), strays, explains_commas })
}

fn is_identifier(line: &str) -> bool {
    line.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_.()*".contains(&byte))
}

pub(super) fn name(separator: u8) -> String {
    match separator {
        b',' => "commas".to_owned(),
        b'\t' => "tabs".to_owned(),
        b';' => "semicolons".to_owned(),
        b'|' => "bars".to_owned(),
        other => quoted(&char::from(other).to_string()),
    }
}
