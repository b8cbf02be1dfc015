//! CSV and its kin, in two passes: the first checks every row and settles each column, the second builds chunks.
//!
//! Before either, `layout` reads a `sample` of the first lines to find the `separator` and the `header`.

mod first_pass;
mod header;
mod layout;
mod row;
mod rows;
mod sample;
mod separator;

use arrow::datatypes::SchemaRef;
use encoding_rs::Encoding;

use self::first_pass::Findings;
use self::layout::Layout;
use self::rows::Rows;
use super::Decoder;
use super::column::{self, Batch, Column, Wishes};
use super::lines::Lines;
use super::notes::Notes;
use super::source::Source;
use super::text::Text;
use crate::{Chunk, IntakeError};

#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
    pub source: &'a Source,
    pub encoding: &'static Encoding,
    /// The number of columns, if the text is a sheet written out. Then only its text cells are in quotes.
    pub sheet_width: Option<usize>,
}

impl Input<'_> {
    fn is_sheet(&self) -> bool {
        self.sheet_width.is_some()
    }

    fn lines(&self, max_bytes: usize) -> Result<Lines, IntakeError> {
        Ok(Lines::new(Text::open(self.source, self.encoding)?, max_bytes))
    }
}

pub(super) struct Delimited {
    rows: Rows,
    /// The position of each column's cell in a row.
    positions: Vec<usize>,
    width: usize,
    found: Vec<bool>,
    columns: Vec<Column>,
    schema: SchemaRef,
    total_rows: u64,
    rows_read: u64,
    /// The current row did not fit the last chunk.
    held: bool,
}

impl Delimited {
    pub fn open(input: Input, wishes: &Wishes, notes: &mut Notes) -> Result<Self, IntakeError> {
        let layout = Layout::find(input, wishes, notes)?;
        let Findings { positions, columns, total_rows, found } = first_pass::run(input, &layout, wishes, notes)?;
        Ok(Self {
            rows: Rows::open(input, &layout, wishes.settings.max_line_bytes)?,
            width: layout.names.len(),
            found,
            schema: column::schema_of(&columns),
            positions,
            columns,
            total_rows,
            rows_read: 0,
            held: false,
        })
    }
}

impl Decoder for Delimited {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError> {
        let mut batch = Batch::new(self.rows.source().name.clone(), self.schema.clone(), &self.columns);
        while std::mem::take(&mut self.held) || self.rows.advance()? {
            let row = &self.rows.row;
            if !batch.reserve(row.text_bytes()) {
                self.held = true;
                break;
            }
            if row.overflows(self.width) {
                return Err(self.rows.source().changed());
            }
            batch.push(row.line, self.positions.iter().map(|position| self.rows.value(row.cell(*position)?)))?;
            self.rows_read += 1;
        }
        match batch.finish()? {
            None if self.rows_read != self.total_rows => Err(self.rows.source().changed()),
            chunk => Ok(chunk),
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
