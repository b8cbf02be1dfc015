//! The first pass over a delimited file: checks every row, resolves the column types, and notes irregular rows.

use std::sync::Arc;

use super::layout::Layout;
use super::plain::PlainRows;
use super::reader::RowReader;
use super::{TextInput, header};
use crate::IntakeError;
use crate::read::column::{self, ColumnParser, ColumnProfile, Locale, ReadRequest};
use crate::read::notes::{Notes, Tally};
use crate::read::spelling::trimmed;

/// The state of the first pass: what has been learnt from the rows so far.
pub(super) struct Inspection {
    /// For each column that is read, the index of its cell in a row of the file.
    pub positions: Vec<usize>,
    /// For each pick (requested column), whether the file has that column.
    pub found: Vec<bool>,
    pub rows: u64,
    /// About how many bytes of the file the rows inspected so far take up.
    pub bytes: u64,
    source: Arc<str>,
    layout: Arc<Layout>,
    locale: Locale,
    profiles: Vec<ColumnProfile>,
    /// How many empty columns lie to the left of the table.
    margin: usize,
    /// How many cells the header has, up to the last that is not empty.
    named: usize,
    has_picks: bool,
    short: Tally,
    padded: Tally,
    repeated: Tally,
    totals: Tally,
}

impl Inspection {
    pub fn begin(
        input: TextInput,
        layout: &Arc<Layout>,
        request: &ReadRequest,
        notes: &mut Notes,
    ) -> Result<Self, IntakeError> {
        let source = input.source.name.clone();
        let names = &layout.names;
        request.check_declared(&source, names, true, notes)?;
        // A decimal comma is plausible in two cases. One is a file separated by semicolons, which spreadsheets write in
        // countries that use a decimal comma. The other is a sheet, whose text cells are as someone typed them.
        let locale = Locale::new(request.settings, layout.delimiter == b';' || input.is_sheet());
        let header = layout.header.as_deref().unwrap_or_default();
        let named = header.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);

        let start = || RowReader::open(input, layout, request.settings.max_line_bytes);
        let margin = margin(&start, header[..named].iter().take_while(|cell| cell.is_empty()).count())?;
        let mut asked: Vec<_> = request.of_header(names).into_iter().enumerate().skip(margin).collect();
        let mut found = Vec::new();
        if request.picks.is_some() {
            let located = request.locate(&source, &names[margin..], &header[margin..])?;
            found = located.iter().map(Option::is_some).collect();
            asked = located
                .into_iter()
                .flatten()
                .map(|(at, requested)| (margin + at, requested.or(&asked[at].1)))
                .collect();
        }
        let (positions, profiles) = asked
            .into_iter()
            .map(|(position, requested)| (position, ColumnProfile::new(names[position].clone(), requested)))
            .unzip();
        Ok(Self {
            positions,
            found,
            rows: 0,
            bytes: 0,
            source,
            layout: Arc::clone(layout),
            locale,
            profiles,
            margin,
            named,
            has_picks: request.picks.is_some(),
            short: Tally::default(),
            padded: Tally::default(),
            repeated: Tally::default(),
            totals: Tally::default(),
        })
    }

    /// Inspects rows until at least `enough` have been seen. Returns whether the file has ended.
    pub fn take(&mut self, rows: &mut RowReader, enough: u64) -> Result<bool, IntakeError> {
        while self.rows < enough {
            if !rows.advance()? {
                return Ok(true);
            }
            self.take_row(rows)?;
            rows.plain(usize::MAX).map_or(Ok(()), |rows| self.take_plain(&rows))?;
        }
        Ok(false)
    }

    /// Inspects the reader's current row.
    pub fn take_row(&mut self, rows: &RowReader) -> Result<(), IntakeError> {
        let row = &rows.row;
        let width = self.layout.names.len();
        if row.overflows(width) {
            return Err(rows.refuse(too_wide(row.used_width(), &self.layout)));
        }
        if row.width() < (if self.header().is_empty() { width } else { self.named }) && !rows.is_sheet {
            self.short.add(row.line);
        }
        self.observe_labels(row.cells().map(|cell| cell.text), row.line);
        for (profile, position) in self.profiles.iter_mut().zip(&self.positions) {
            let Some(mut cell) = row.cell(*position) else { continue };
            if cell.is_padded() {
                self.padded.add(row.line);
                // Trim the cell before inferring its type. Spaces around a value matter only if the column turns out to
                // be text.
                cell.text = cell.text.trim();
            }
            if let Some(cell) = rows.value(cell).filter(|cell| !cell.text.is_empty()) {
                profile.observe(cell, &self.source, row.line, &self.locale)?;
            }
        }
        self.rows += 1;
        self.bytes += (row.text_bytes() + row.width()) as u64;
        Ok(())
    }

    pub fn take_plain(&mut self, rows: &PlainRows) -> Result<(), IntakeError> {
        (rows.first_line..).zip(rows.rows()).for_each(|(line, cells)| self.observe_labels(cells, line));
        let refusals = self.profiles.iter_mut().zip(&self.positions).filter_map(|(profile, position)| {
            profile.observe_each(rows.column(*position), &self.source, rows.first_line, &self.locale).err()
        });
        refusals.min_by_key(|(line, _)| *line).map_or(Ok(()), |(_, error)| Err(error))?;
        self.rows += rows.len() as u64;
        self.bytes += rows.text_bytes() as u64;
        Ok(())
    }

    /// Counts the row if it might not be data, so that a note can warn the user. Such a row repeats the header, or has
    /// a word like "total" as its first non-blank cell.
    #[inline]
    fn observe_labels<'c>(&mut self, mut cells: impl Iterator<Item = &'c str> + Clone, line: u64) {
        if !self.header().is_empty() && cells.clone().take(self.named).eq(&self.header()[..self.named]) {
            self.repeated.add(line);
        }
        if cells.find(|cell| !trimmed(cell).is_empty()).is_some_and(says_total) {
            self.totals.add(line);
        }
    }

    fn header(&self) -> &[String] {
        self.layout.header.as_deref().unwrap_or_default()
    }

    /// Decides each column's type from the rows inspected so far, and returns a parser for each column. Empty trailing
    /// columns are dropped, so the result may cover only a prefix of [`Self::positions`]. `empty` counts the blank rows
    /// that the reader skipped.
    pub fn resolve(&self, empty: Tally, notes: &mut Notes) -> Result<Vec<ColumnParser>, IntakeError> {
        let mut profiles = &self.profiles[..];
        // A separator at the end of each row makes an unnamed, empty last column. Drop such columns.
        while !self.has_picks
            && self.margin + profiles.len() > self.named.max(1)
            && let [others @ .., last] = profiles
            && last.is_unused()
        {
            profiles = others;
        }
        if self.margin > 0 {
            notes.add(format!("empty columns skipped before the first: {}", self.margin));
        }
        header::note_renamed(self.header(), &self.layout.names, &self.positions[..profiles.len()], notes);
        let columns = column::resolve(profiles, &self.source, &self.locale, false, notes)?;
        notes.count("rows skipped because every cell is empty", empty);
        notes.count("short rows, whose missing cells are empty", self.short);
        notes.count("rows that repeat the header, kept as data", self.repeated);
        notes.count("rows that say they are totals, kept as data", self.totals);
        let kept = self.layout.keeps_spaces;
        let spaces = if kept { "cells with spaces around them, which text keeps" } else { "cells trimmed of spaces" };
        notes.count(spaces, self.padded);
        Ok(columns)
    }
}

#[inline]
fn says_total(label: &str) -> bool {
    const WORDS: [&str; 9] =
        ["total", "totals", "subtotal", "grand total", "sum", "summe", "gesamt", "totale", "totaal"];
    let label = label.trim_ascii();
    let label = label.strip_suffix(':').unwrap_or(label);
    WORDS.iter().any(|word| word.eq_ignore_ascii_case(label))
}

/// Counts the leading columns that are empty in every row. Only the first `unnamed` columns are checked, because the
/// next column has a name in the header. `start` opens the file at its first row of data.
fn margin(start: &dyn Fn() -> Result<RowReader, IntakeError>, mut unnamed: usize) -> Result<usize, IntakeError> {
    if unnamed > 0 {
        let mut rows = start()?;
        while unnamed > 0 && rows.advance()? {
            unnamed = rows.row.cells().take(unnamed).position(|cell| !cell.is_blank()).unwrap_or(unnamed);
        }
    }
    Ok(unnamed)
}

fn too_wide(cells: usize, layout: &Layout) -> String {
    let others = if layout.header.is_some() { "the header has" } else { "the first rows have" };
    let width = layout.names.len();
    format!(
        "the row has {cells} cells, but {others} {width}; quote a cell that holds the separator, or correct the layout \
         with --delimiter or --header-row"
    )
}
