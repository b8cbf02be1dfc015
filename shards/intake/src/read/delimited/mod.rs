//! CSV, TSV and other delimited text.
//!
//! First, `layout` reads a `sample` of the first lines to find the `separator` and the `header`. Then the rows are read
//! twice. The first pass, `inspection`, checks every row and resolves each column's type. The second builds chunks.
//!
//! With `ReadOptions::one_pass`, the types come from the first rows alone (the *trial*), and the inspection runs while
//! the chunks are built. If the inspection's final types differ from the trial's, the read fails and the caller starts
//! again.
//!
//! Both passes get their rows from `reader`. It splits simple rows in bulk with the `plain` module, and other rows one
//! at a time with the `row` module.

mod header;
mod inspection;
mod layout;
mod plain;
mod reader;
mod row;
mod sample;
mod separator;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use encoding_rs::Encoding;

use self::inspection::Inspection;
use self::layout::Layout;
use self::reader::RowReader;
use super::Decoder;
use super::column::{self, ChunkBuilder, ColumnParser, ReadRequest};
use super::lines::Lines;
use super::notes::Notes;
use super::source::SourceFile;
use super::text::Text;
use crate::{Chunk, IntakeError};

/// How many rows decide the column types of a file that is read in one pass.
const TRIAL_ROWS: u64 = 4096;

#[derive(Clone, Copy)]
pub(super) struct TextInput<'a> {
    pub source: &'a SourceFile,
    pub encoding: &'static Encoding,
    /// The number of columns, if the text is a workbook's sheet converted to CSV. In such text, only text cells are
    /// quoted.
    pub sheet_width: Option<usize>,
}

impl TextInput<'_> {
    fn is_sheet(&self) -> bool {
        self.sheet_width.is_some()
    }

    fn lines(&self, max_bytes: usize) -> Result<Lines, IntakeError> {
        Ok(Lines::new(Text::open(self.source, self.encoding)?, max_bytes))
    }
}

pub(super) struct Delimited {
    rows: RowReader,
    /// For each column that is read, the index of its cell in a row of the file.
    positions: Vec<usize>,
    width: usize,
    found: Vec<bool>,
    columns: Vec<ColumnParser>,
    schema: SchemaRef,
    /// The file's number of rows. It is exact if the whole file was inspected first, and an estimate with `one_pass`.
    total_rows: u64,
    rows_read: u64,
    /// Whether the current row did not fit in the previous chunk, and so must start the next chunk.
    row_is_pending: bool,
    /// With `one_pass`, checks the rows and infers their types while the chunks are built. `None` if an earlier pass
    /// over the file did that.
    inspection: Option<Inspection>,
}

impl Delimited {
    pub fn open(input: TextInput, request: &ReadRequest, notes: &mut Notes) -> Result<Self, IntakeError> {
        let layout = Arc::new(Layout::find(input, request, notes)?);
        let start = || RowReader::open(input, &layout, request.settings.max_line_bytes);
        let mut first = Inspection::begin(input, &layout, request, notes)?;
        let mut rows = start()?;
        let discarded_notes = &mut Notes::new(input.source.name.clone());
        let has_trial = request.settings.one_pass && !first.take(&mut rows, TRIAL_ROWS)?;
        let (columns, total_rows, inspection) = match has_trial.then(|| first.resolve(rows.empty, discarded_notes)) {
            Some(Ok(columns)) => {
                let rows = input.source.file.size().unwrap_or(0) as f64 / first.bytes as f64 * first.rows as f64;
                (columns, rows as u64, Some(Inspection::begin(input, &layout, request, discarded_notes)?))
            }
            _ => {
                first.take(&mut rows, u64::MAX)?;
                (first.resolve(rows.empty, notes)?, first.rows, None)
            }
        };
        Ok(Self {
            rows: start()?,
            width: layout.names.len(),
            found: first.found,
            schema: column::schema_of(&columns),
            positions: first.positions,
            columns,
            total_rows,
            rows_read: 0,
            row_is_pending: false,
            inspection,
        })
    }
}

impl Decoder for Delimited {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError> {
        let mut batch = ChunkBuilder::new(self.rows.source().name.clone(), self.schema.clone(), &self.columns);
        while std::mem::take(&mut self.row_is_pending) || self.rows.advance()? {
            let row = &self.rows.row;
            if !batch.reserve(row.text_bytes()) {
                self.row_is_pending = true;
                break;
            }
            match &mut self.inspection {
                Some(inspection) => inspection.take_row(&self.rows)?,
                None if row.overflows(self.width) => return Err(self.rows.source().changed()),
                None => {}
            }
            batch.push(row.line, self.positions.iter().map(|position| self.rows.value(row.cell(*position)?)))?;
            self.rows_read += 1;
            if let Some(rows) = self.rows.plain(batch.room(self.rows.bytes_ahead())) {
                self.inspection.iter_mut().try_for_each(|inspection| inspection.take_plain(&rows))?;
                let lines = rows.first_line..rows.first_line + rows.len() as u64;
                batch.extend(lines, rows.text_bytes(), |column| rows.column(self.positions[column]))?;
                self.rows_read += rows.len() as u64;
            }
        }
        batch.finish()
    }

    fn end(&mut self, notes: &mut Notes) -> Result<(), IntakeError> {
        match &self.inspection {
            Some(inspection) if inspection.resolve(self.rows.empty, notes)? != self.columns => {
                Err(IntakeError::malformed(&*self.rows.source().name, "its first rows are not like the rest"))
            }
            None if self.rows_read != self.total_rows => Err(self.rows.source().changed()),
            _ => Ok(()),
        }
    }

    fn schema(&self) -> Option<SchemaRef> {
        Some(self.schema.clone())
    }

    fn total_rows(&self) -> Option<u64> {
        Some(self.total_rows)
    }

    fn found(&self) -> &[bool] {
        &self.found
    }
}
