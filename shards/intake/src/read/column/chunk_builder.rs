//! Gathers rows of cells into a chunk of bounded size.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};

use super::builder::ColumnBuilder;
use super::{Cell, ColumnParser};
use crate::chunk::line_place;
use crate::error::printable;
use crate::limits::{CHUNK_BYTES, CHUNK_ROWS, COLUMN_OVERHEAD_BYTES};
use crate::{Chunk, IntakeError, Places};

pub(in crate::read) fn schema_of(columns: &[ColumnParser]) -> SchemaRef {
    Arc::new(Schema::new(columns.iter().map(|column| column.field.clone()).collect::<Vec<_>>()))
}

pub(in crate::read) struct ChunkBuilder<'a> {
    source: Arc<str>,
    schema: SchemaRef,
    builders: Vec<ColumnBuilder<'a>>,
    lines: Vec<u64>,
    row_overhead: usize,
    bytes: usize,
}

impl<'a> ChunkBuilder<'a> {
    pub fn new(source: Arc<str>, schema: SchemaRef, columns: &'a [ColumnParser]) -> Self {
        let builders: Vec<_> = columns.iter().map(ColumnBuilder::new).collect();
        let row_overhead = builders.iter().map(ColumnBuilder::fixed_bytes).sum();
        let bytes = schema.fields().iter().map(|field| COLUMN_OVERHEAD_BYTES + field.name().len()).sum();
        Self { source, schema, builders, lines: Vec::new(), row_overhead, bytes }
    }

    /// Reserves room for a row with `text_bytes` of text, and returns false if the chunk is full. The first row always
    /// fits.
    pub fn reserve(&mut self, text_bytes: usize) -> bool {
        self.bytes += self.row_overhead + text_bytes;
        self.lines.is_empty() || (self.lines.len() < CHUNK_ROWS && self.bytes <= CHUNK_BYTES)
    }

    /// Adds a row. If `cells` ends early, the remaining columns are null.
    #[inline]
    pub fn push<'c>(
        &mut self,
        line: u64,
        mut cells: impl Iterator<Item = Option<Cell<'c>>>,
    ) -> Result<(), IntakeError> {
        for (builder, field) in self.builders.iter_mut().zip(self.schema.fields()) {
            builder.push(cells.next().flatten()).map_err(|problem| IntakeError::Cell {
                place: line_place(&self.source, line),
                column: field.name().clone(),
                problem,
            })?;
        }
        self.lines.push(line);
        Ok(())
    }

    /// How many more rows are sure to fit, if their text totals at most `text_bytes`.
    pub fn room(&self, text_bytes: usize) -> usize {
        let rows = CHUNK_BYTES.saturating_sub(self.bytes + text_bytes) / self.row_overhead.max(1);
        rows.min(CHUNK_ROWS.saturating_sub(self.lines.len()))
    }

    /// Adds one row for each of `lines`, a column at a time. `cells_of` returns the cells of a column, given its index.
    /// The caller must have checked that there is [room](Self::room).
    #[inline]
    pub fn extend<'c, I: Iterator<Item = Option<Cell<'c>>>>(
        &mut self,
        lines: Range<u64>,
        text_bytes: usize,
        cells_of: impl Fn(usize) -> I,
    ) -> Result<(), IntakeError> {
        let refusals = self.builders.iter_mut().enumerate().filter_map(|(column, builder)| {
            builder.extend(cells_of(column)).err().map(|(row, problem)| (row, column, problem))
        });
        if let Some((row, column, problem)) = refusals.min() {
            let place = line_place(&self.source, lines.start + row as u64);
            return Err(IntakeError::Cell { place, column: self.schema.field(column).name().clone(), problem });
        }
        self.bytes += (lines.end - lines.start) as usize * self.row_overhead + text_bytes;
        self.lines.extend(lines);
        Ok(())
    }

    /// Returns the finished chunk, or `None` if no row was added.
    pub fn finish(self) -> Result<Option<Chunk>, IntakeError> {
        let Self { source, schema, builders, lines, .. } = self;
        let Some(&first) = lines.first() else { return Ok(None) };
        let options = RecordBatchOptions::new().with_row_count(Some(lines.len()));
        let batch = (builders.into_iter().map(ColumnBuilder::finish).collect::<Result<_, _>>())
            .and_then(|arrays| RecordBatch::try_new_with_options(schema, arrays, &options))
            .map_err(|error| IntakeError::malformed(line_place(&source, first), printable(&error.to_string())))?;
        Ok(Some(Chunk { source, batch, places: Places::Lines(lines) }))
    }
}
