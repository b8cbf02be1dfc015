//! JSON for a load, in one pass. Each key of a chunk's rows is a column of raw JSON text, null where a row lacks it.

use std::sync::Arc;

use arrow::array::{ArrayBuilder, ArrayRef, RecordBatch, RecordBatchOptions, StringBuilder};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;

use super::keys::Keys;
use super::records::{Member, Records};
use crate::chunk::json_field;
use crate::json::repeated_key;
use crate::limits::{CHUNK_BYTES, CHUNK_ROWS, COLUMN_OVERHEAD_BYTES};
use crate::read::Decoder;
use crate::{Chunk, IntakeError, Places};

/// The bytes that each cell takes in Arrow even if it is null: four for its offset, and one for its validity bit.
const CELL_OVERHEAD_BYTES: usize = 5;

/// A chunk may have twice as many columns as its widest row, plus this many. Without a bound, rows whose keys all
/// differ would give chunks of almost nothing but nulls.
const SPARE_COLUMNS: usize = 128;

pub(in crate::read) struct RawJson {
    records: Records,
    /// Whether the current row did not fit in the previous chunk, and so must start the next chunk.
    row_is_pending: bool,
}

impl RawJson {
    pub fn new(records: Records) -> Self {
        Self { records, row_is_pending: false }
    }
}

impl Decoder for RawJson {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError> {
        let mut builder = RawChunkBuilder::default();
        while std::mem::take(&mut self.row_is_pending) || self.records.advance()? {
            let members = self.records.members()?;
            if !builder.has_room_for(&members) {
                self.row_is_pending = true;
                break;
            }
            builder.push(&members, self.records.line()).map_err(|problem| self.records.refuse(problem))?;
        }
        if builder.lines.is_empty() {
            return Ok(None);
        }
        let batch = builder.finish().map_err(|error| self.records.refuse(error.to_string()))?;
        Ok(Some(Chunk { source: self.records.source().name.clone(), batch, places: Places::Lines(builder.lines) }))
    }

    fn schema(&self) -> Option<SchemaRef> {
        None
    }

    fn total_rows(&self) -> Option<u64> {
        None
    }
}

/// A chunk being built. A column is padded with nulls only when its key is next seen, so the work for a row depends on
/// its own keys and not on the number of columns.
#[derive(Default)]
struct RawChunkBuilder {
    keys: Keys,
    /// One column builder for each JSON key in `keys`.
    columns: Vec<StringBuilder>,
    lines: Vec<u64>,
    widest_line: usize,
    /// The bytes of all keys and values so far.
    text_bytes: usize,
}

impl RawChunkBuilder {
    fn has_room_for(&self, members: &[Member]) -> bool {
        let rows = self.lines.len() + 1;
        let mut columns = self.columns.len();
        let mut bytes = self.text_bytes;
        for (position, (key, value)) in members.iter().enumerate() {
            bytes += value.len();
            if self.keys.find(key, position).is_none() {
                columns += 1;
                bytes += key.len();
            }
        }
        bytes += columns * (COLUMN_OVERHEAD_BYTES + rows * CELL_OVERHEAD_BYTES);
        let dense = columns <= SPARE_COLUMNS + 2 * self.widest_line.max(members.len());
        rows == 1 || (rows <= CHUNK_ROWS && bytes <= CHUNK_BYTES && dense)
    }

    fn push(&mut self, members: &[Member], line: u64) -> Result<(), String> {
        let row = self.lines.len();
        for (position, (key, value)) in members.iter().enumerate() {
            let column = self.keys.find(key, position).unwrap_or_else(|| self.add_column(key));
            let cells = &mut self.columns[column];
            let Some(gap) = row.checked_sub(cells.len()) else {
                return Err(repeated_key(key));
            };
            if gap > 0 {
                cells.append_nulls(gap);
            }
            cells.append_value(value);
            self.text_bytes += value.len();
        }
        self.widest_line = self.widest_line.max(members.len());
        self.lines.push(line);
        Ok(())
    }

    fn add_column(&mut self, key: &str) -> usize {
        self.text_bytes += key.len();
        self.columns.push(StringBuilder::with_capacity(0, 0));
        self.keys.add(key)
    }

    fn finish(&mut self) -> Result<RecordBatch, ArrowError> {
        let rows = self.lines.len();
        let schema = Schema::new(self.keys.names.iter().map(|key| json_field(key)).collect::<Vec<_>>());
        let arrays = self.columns.iter_mut().map(|cells| {
            cells.append_nulls(rows - cells.len());
            Arc::new(cells.finish()) as ArrayRef
        });
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(Arc::new(schema), arrays.collect(), &options)
    }
}
