//! Parquet and Arrow IPC, which keep their own types.
//!
//! Neither format says how large its rows are once decoded: a long string in a dictionary is stored once, however many
//! rows hold it. So strings are decoded as Arrow views, which share the dictionary, and are copied out one chunk at a
//! time.

mod batch_size;
mod bounded;
mod ipc;
mod ipc_bounds;
mod parquet;
mod parquet_bounds;
mod parquet_pages;
mod schema;

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{cast_with_options, take};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;

use super::Decoder;
use super::notes::Notes;
use super::panics::{self, Failure};
use super::source::SourceFile;
use crate::casts::STRICT;
use crate::error::printable;
use crate::{Chunk, IntakeError, Places};

/// A file whose schema has been read.
struct OpenFile {
    /// The schema of the chunks.
    schema: SchemaRef,
    total_rows: u64,
    /// The decoded batches. Their strings are Arrow views, so a value that is repeated from a dictionary is held only
    /// once.
    batches: Box<dyn Iterator<Item = Result<RecordBatch, Failure>> + Send>,
}

pub(super) struct Columnar {
    source: Arc<str>,
    format: &'static str,
    file: OpenFile,
    /// Decoded rows that have not yet been returned in a chunk.
    decoded: Option<RecordBatch>,
    rows_read: u64,
}

impl Columnar {
    pub fn parquet(source: &SourceFile, kept: Option<&[usize]>) -> Result<Self, IntakeError> {
        Ok(Self::new(source, parquet::NAME, parquet::open(source, kept)?))
    }

    pub fn arrow(source: &SourceFile, notes: &mut Notes) -> Result<Self, IntakeError> {
        Ok(Self::new(source, ipc::NAME, ipc::open(source, notes)?))
    }

    fn new(source: &SourceFile, format: &'static str, file: OpenFile) -> Self {
        Self { source: source.name.clone(), format, file, decoded: None, rows_read: 0 }
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, Failure> {
        while let Some(decoded) = self.decoded.take().map(Ok).or_else(|| self.file.batches.next()).transpose()? {
            if decoded.num_rows() > 0 {
                let rows = batch_size::rows_that_fit(&decoded);
                self.decoded = Some(decoded.slice(rows, decoded.num_rows() - rows));
                return Ok(Some(copy_out(&decoded, rows, &self.file.schema)?));
            }
        }
        if self.rows_read != self.file.total_rows {
            return Err(format!("it promises {} rows", self.file.total_rows).into());
        }
        Ok(None)
    }
}

impl Decoder for Columnar {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError> {
        let before = self.rows_read;
        let batch = panics::contain(|| self.next_batch()).map_err(|reason| {
            unreadable(&format!("{}, row {} or later", self.source, before + 1), self.format, &reason)
        })?;
        Ok(batch.map(|batch| {
            self.rows_read += batch.num_rows() as u64;
            Chunk { source: self.source.clone(), batch, places: Places::Rows { before } }
        }))
    }

    fn schema(&self) -> Option<SchemaRef> {
        Some(self.file.schema.clone())
    }

    fn total_rows(&self) -> Option<u64> {
        Some(self.file.total_rows)
    }

    fn can_project(&self) -> bool {
        self.format == parquet::NAME
    }
}

/// Copies the first `rows` rows into new buffers, with the types of `schema`. Slicing is not enough, because a slice of
/// a list column still holds the list elements of the whole batch.
fn copy_out(decoded: &RecordBatch, rows: usize, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let indices = UInt32Array::from_iter_values(0..rows as u32);
    let arrays = decoded.columns().iter().zip(schema.fields()).map(|(array, field)| {
        let own = match field.data_type() {
            // The cast below copies this column anyway, so a slice is enough here.
            flat if flat != array.data_type() && !flat.is_nested() => array.slice(0, rows),
            _ => take(array, &indices, None)?,
        };
        cast_with_options(&own, field.data_type(), &STRICT)
    });
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(schema.clone(), arrays.collect::<Result<_, _>>()?, &options)
}

fn unreadable(place: &str, format: &str, reason: &str) -> IntakeError {
    let reason = printable(reason);
    let problem =
        format!("the {format} is damaged, or uses a feature that is not supported ({reason}); write it again");
    IntakeError::malformed(place, problem)
}
