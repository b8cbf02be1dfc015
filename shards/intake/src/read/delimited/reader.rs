//! Reads the data rows of a delimited file, once its layout is known.

use super::TextInput;
use super::layout::Layout;
use super::plain::{self, PlainRows, Shape};
use super::row::{RawCell, Row};
use crate::IntakeError;
use crate::chunk::line_place;
use crate::read::column::{Cell, Origin};
use crate::read::lines::Lines;
use crate::read::notes::Tally;
use crate::read::source::SourceFile;
use crate::read::spelling::trimmed;

pub(super) struct RowReader {
    pub row: Row,
    /// Counts the rows that were skipped because they had separators or quotes, but no text.
    pub empty: Tally,
    lines: Lines,
    delimiter: u8,
    first_line: u64,
    width: usize,
    pub is_sheet: bool,
    keeps_spaces: bool,
    keeps_empty_text: bool,
    /// The start and end offsets of each cell in the rows that `Self::plain` last returned.
    plain_cells: Vec<[usize; 2]>,
}

impl RowReader {
    pub fn open(input: TextInput, layout: &Layout, max_bytes: usize) -> Result<Self, IntakeError> {
        let mut lines = input.lines(max_bytes)?;
        while !input.is_sheet() && lines.number + 1 < layout.first_line && lines.advance()? {}
        Ok(Self {
            row: Row::default(),
            empty: Tally::default(),
            lines,
            delimiter: layout.delimiter,
            first_line: layout.first_line,
            width: layout.names.len(),
            is_sheet: input.is_sheet(),
            keeps_spaces: layout.keeps_spaces,
            keeps_empty_text: layout.keeps_empty_text,
            plain_cells: Vec::new(),
        })
    }

    /// Returns the size of the buffered text that is still unread. The next call of [`Self::plain`] consumes no more
    /// bytes than this.
    pub fn bytes_ahead(&self) -> usize {
        self.lines.ahead().len()
    }

    /// Reads up to `most` rows at once, on the fast path. It handles only *plain* rows: those that are not blank, have
    /// the header's number of cells, and have no quotes and no spaces around a cell. Returns `None` if it can read no
    /// row, and the caller must then read the next row with `advance`.
    pub fn plain(&mut self, most: usize) -> Option<PlainRows<'_>> {
        if self.is_sheet || self.width == 0 || most == 0 {
            return None;
        }
        let shape = Shape { delimiter: self.delimiter, width: self.width, max_line_bytes: self.lines.max_bytes };
        let bytes = plain::split(self.lines.ahead(), shape, most, &mut self.plain_cells);
        let first_line = self.lines.number + 1;
        let text = self.lines.pass(self.plain_cells.len() / self.width, bytes);
        (bytes > 0).then(|| PlainRows::new(first_line, text, &self.plain_cells, self.width))
    }

    /// Moves to the next row that is not blank. Returns false at the end of the file.
    pub fn advance(&mut self) -> Result<bool, IntakeError> {
        while self.lines.advance()? {
            self.read_row()?;
            if self.row.line < self.first_line {
                continue;
            }
            if !self.row.is_blank() || self.holds_spaces_as_text() {
                return Ok(true);
            }
            if self.row.width() > 1 || self.row.cells().any(|cell| cell.quoted) {
                self.empty.add(self.row.line);
            }
        }
        Ok(false)
    }

    /// Checks whether a row that looks blank holds a value after all. This happens in a file that Backsight exported,
    /// where an id or a text value may consist only of spaces.
    fn holds_spaces_as_text(&self) -> bool {
        let is_text = |cell: RawCell| (cell.quoted || self.row.width() == self.width) && self.value(cell).is_some();
        self.row.cells().any(is_text)
    }

    fn read_row(&mut self) -> Result<(), IntakeError> {
        // A sheet is numbered by rows and not by lines, since its cells may hold line breaks.
        self.row.start(if self.is_sheet { self.row.line + 1 } else { self.lines.number });
        loop {
            let (line, ending) = self.lines.current();
            let complete = self.row.add_line(line, ending, self.delimiter).map_err(|problem| self.refuse(problem))?;
            if self.row.text_bytes() > self.lines.max_bytes {
                let limit = self.lines.max_bytes;
                return Err(self.refuse(format!(
                    "the row is longer than the limit of {limit} bytes; close any open quote, or raise --max-line"
                )));
            }
            if complete {
                return Ok(());
            }
            if !self.lines.advance()? {
                return Err(self.refuse(self.row.unclosed()));
            }
        }
    }

    /// The value of a cell of the current row, or `None` for a null.
    #[inline]
    pub fn value<'a>(&self, cell: RawCell<'a>) -> Option<Cell<'a>> {
        let exact = self.keeps_spaces || (cell.quoted && !self.is_sheet);
        let text = if exact { cell.text } else { trimmed(cell.text) };
        let origin = if self.is_sheet && !cell.quoted { Origin::Sheet } else { Origin::Written };
        (!text.is_empty() || (cell.quoted && self.keeps_empty_text)).then_some(Cell { text, origin })
    }

    pub fn source(&self) -> &SourceFile {
        self.lines.source()
    }

    pub fn refuse(&self, problem: String) -> IntakeError {
        IntakeError::malformed(line_place(&self.source().name, self.row.line), problem)
    }
}
