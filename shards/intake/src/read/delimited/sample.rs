//! The first lines of a file, from which its separator and header are detected.

use super::row::Row;
use crate::IntakeError;
use crate::read::lines::Lines;
use crate::read::spelling::amount::is_amount;
use crate::read::spelling::date::is_date;
use crate::read::spelling::time::TimeOfDay;

const SAMPLE_LINES: usize = 400;
const SAMPLE_BYTES: usize = 1 << 20;

/// The most bytes that an amount or date can have. A longer cell is treated as text.
const VALUE_BYTES: usize = 80;

pub(super) struct Sample {
    /// The number of the first line.
    first: u64,
    /// Each line, and what ends it.
    lines: Vec<(String, String)>,
    sheet_width: Option<usize>,
}

impl Sample {
    /// Collects the lines from which the separator and header are detected. They start at line `from`, or at the next
    /// line that is not blank.
    pub fn take(mut input: Lines, from: u64, sheet_width: Option<usize>) -> Result<Self, IntakeError> {
        let mut sample = Self { first: 0, lines: Vec::new(), sheet_width };
        let mut bytes = 0;
        let mut odd_quotes = false;
        while sample.lines.len() < SAMPLE_LINES
            && (bytes < SAMPLE_BYTES || sample.lines.len() < 2)
            && input.advance()?
        {
            let (line, ending) = input.current();
            if sample.lines.is_empty() {
                sample.first += u64::from(!odd_quotes);
                if sample.first < from || line.trim().is_empty() {
                    odd_quotes ^= sheet_width.is_some() && line.matches('"').count() % 2 == 1;
                    continue;
                }
            }
            bytes += line.len();
            sample.lines.push((line.to_owned(), ending.to_owned()));
        }
        Ok(sample)
    }

    pub fn first_line(&self) -> Option<&str> {
        self.lines.first().map(|(line, _)| line.as_str())
    }

    /// Removes a first line like `sep=;`, which Excel understands, and returns the separator that it names.
    pub fn take_separator_line(&mut self) -> Option<u8> {
        let line = self.first_line()?.trim_start_matches('"').as_bytes();
        let (word, rest) = line.split_at_checked("sep=".len())?;
        let (&separator, rest) = rest.split_first()?;
        let usable = (separator.is_ascii_punctuation() && separator != b'"') || separator == b'\t';
        let ends_there = rest.iter().all(|&byte| byte == separator || matches!(byte, b'"' | b' '));
        (word.eq_ignore_ascii_case(b"sep=") && usable && ends_there).then(|| {
            self.lines.remove(0);
            self.first += 1;
            separator
        })
    }

    /// Splits the sample at `delimiter`, leaving out blank rows. A line with broken quotes counts as one cell, since it
    /// may be only a title.
    pub fn rows(&self, delimiter: u8) -> Vec<SampleRow<'_>> {
        let mut rows = Vec::new();
        let mut position = 0;
        let mut number = self.first;
        let mut after_gap = false;
        while let Some((first, _)) = self.lines.get(position) {
            let mut row = Row::default();
            row.start(number);
            let mut outcomes =
                self.lines[position..].iter().map(|(line, ending)| row.add_line(line, ending, delimiter));
            let end = outcomes.by_ref().enumerate().find(|(_, outcome)| *outcome != Ok(false));
            let (taken, problem) = match end {
                Some((last, Ok(_))) => (last + 1, None),
                Some((_, Err(problem))) => (1, Some(problem)),
                None => (1, Some(row.unclosed())),
            };
            position += taken;
            row.pad(self.sheet_width.unwrap_or(0));
            number += if self.sheet_width.is_some() { 1 } else { taken as u64 };
            if problem.is_none() && row.is_blank() {
                after_gap = true;
            } else {
                rows.push(SampleRow { row, text: first, next_line: number, after_gap, problem });
                after_gap = false;
            }
        }
        rows
    }
}

pub(super) struct SampleRow<'a> {
    pub row: Row,
    /// The row's first line, as written.
    pub text: &'a str,
    pub next_line: u64,
    /// Whether a blank row is right above this one.
    pub after_gap: bool,
    /// Why the row cannot be split, if its quotes are broken.
    pub problem: Option<String>,
}

impl SampleRow<'_> {
    pub fn width(&self) -> usize {
        if self.problem.is_some() { 1 } else { self.row.width() }
    }

    pub fn used_width(&self) -> usize {
        if self.problem.is_some() { 1 } else { self.row.used_width() }
    }

    pub fn filled(&self) -> usize {
        if self.problem.is_some() { 1 } else { self.row.cells().filter(|cell| !cell.is_blank()).count() }
    }

    /// How many blank cells the row starts with.
    pub fn indent(&self) -> usize {
        self.row.cells().take_while(|cell| cell.is_blank()).count()
    }

    /// Whether any cell is a number, a date or a time. If so, the row is unlikely to be a header.
    pub fn holds_values(&self) -> bool {
        self.row.cells().any(|cell| is_value(cell.text))
    }

    pub fn starts_with_hash(&self) -> bool {
        self.text.trim_start_matches([' ', '"']).starts_with('#')
    }
}

/// Whether a cell is a number, a date or a time in any spelling.
pub(super) fn is_value(cell: &str) -> bool {
    let cell = cell.trim();
    // Treat `R1` and `CR2` as names, though they also parse as amounts (1 rand, and a credit of 2).
    let is_name = cell.starts_with(char::is_alphabetic) && cell.chars().all(char::is_alphanumeric);
    cell.len() <= VALUE_BYTES && !is_name && (is_amount(cell) || is_date(cell) || TimeOfDay::parse(cell).is_some())
}

/// Returns the most frequent width and how often it occurs. On a tie, the larger width wins.
pub(super) fn commonest(widths: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut widths: Vec<_> = widths.collect();
    widths.sort_unstable();
    widths.chunk_by(PartialEq::eq).map(|run| (run[0], run.len())).max_by_key(|&(_, count)| count).unwrap_or_default()
}
