//! Joins a format's encoder to a destination.

use std::io::Write;
use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use crate::binary::Binary;
use crate::cell::CellReader;
use crate::format::is_arrow_file;
use crate::sink::Sink;
use crate::text::{Csv, Jsonl, Table};
use crate::{Format, OutputError};

/// Encoded bytes that are held before they go to the destination.
const BUFFER_BYTES: usize = 128 << 10;

/// Turns rows into the bytes of one format. Encoders do no I/O: they append to `out`.
pub(crate) trait Encoder: Send {
    fn row(&mut self, columns: &[CellReader<'_>], row: usize, out: &mut Vec<u8>) -> Result<(), OutputError>;

    fn finish(&mut self, _out: &mut Vec<u8>) -> Result<(), OutputError> {
        Ok(())
    }
}

/// Writes a result to standard output or a file. Its methods block.
pub struct Output {
    schema: SchemaRef,
    encoder: Box<dyn Encoder>,
    buffer: Vec<u8>,
    sink: Sink,
    failed: bool,
}

impl Output {
    /// Starts a result in the file at `path`, or on standard output.
    ///
    /// A regular file changes only at [`finish`](Self::finish). A device or a FIFO is written directly.
    pub fn open(format: Format, path: Option<&Path>, schema: SchemaRef) -> Result<Self, OutputError> {
        let sink = Sink::open(path)?;
        if format.is_binary() && sink.is_terminal() {
            return Err(OutputError::BinaryOnTerminal(format));
        }
        let mut buffer = Vec::new();
        let encoder: Box<dyn Encoder> = match format {
            Format::Table => Box::new(Table::new(&schema)),
            Format::Csv => Box::new(Csv::new(&schema, &mut buffer)),
            Format::Jsonl => Box::new(Jsonl::new(&schema)),
            Format::Parquet => Box::new(Binary::parquet(&schema)?),
            Format::Arrow if path.is_some_and(is_arrow_file) => Box::new(Binary::arrow_file(&schema)?),
            Format::Arrow => Box::new(Binary::arrow_stream(&schema)?),
        };
        Ok(Self { schema, encoder, buffer, sink, failed: false })
    }

    /// Adds rows, whose columns must have the schema's types. After a failure, the result cannot be finished.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<(), OutputError> {
        if self.failed {
            return Err(OutputError::Incomplete);
        }
        self.encode(batch).inspect_err(|_| self.failed = true)
    }

    /// Ends the result and puts its file in place.
    pub fn finish(mut self) -> Result<(), OutputError> {
        if self.failed {
            return Err(OutputError::Incomplete);
        }
        self.encoder.finish(&mut self.buffer)?;
        self.drain()?;
        Ok(self.sink.commit()?)
    }

    fn encode(&mut self, batch: &RecordBatch) -> Result<(), OutputError> {
        let schema = self.schema.clone();
        let columns = CellReader::of_batch(&schema, batch)?;
        for row in 0..batch.num_rows() {
            self.encoder.row(&columns, row, &mut self.buffer)?;
            if self.buffer.len() >= BUFFER_BYTES {
                self.drain()?;
            }
        }
        // The next batch may be slow to come, so flush now to let the reader see this one.
        self.drain()
    }

    fn drain(&mut self) -> Result<(), OutputError> {
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(self.sink.flush()?)
    }
}
