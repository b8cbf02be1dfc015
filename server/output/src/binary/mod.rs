//! Parquet and Arrow IPC.
//!
//! The bytes that the Parquet and Arrow writers produce depend on how their input is batched and laid out in memory. So
//! that equal rows produce identical files, the rows are copied into new arrays and cut into *chunks* at points that
//! depend only on the rows.

mod builder;
mod types;

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::writer::{FileWriter, StreamWriter};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use self::builder::Builder;
use crate::cell::CellReader;
use crate::output::Encoder;
use crate::{Format, OutputError};

/// A chunk ends at this many rows, or with the row that brings it to this many bytes.
const CHUNK_ROWS: usize = 8192;
const CHUNK_BYTES: usize = 8 << 20;

/// The most encoded bytes of a Parquet row group. A row group stays in memory until it is complete.
const ROW_GROUP_BYTES: usize = 32 << 20;

pub(crate) struct Binary {
    schema: SchemaRef,
    builders: Vec<Builder>,
    rows: usize,
    bytes: usize,
    writer: Writer,
}

enum Writer {
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    ArrowStream(Box<StreamWriter<Vec<u8>>>),
    ArrowFile(Box<FileWriter<Vec<u8>>>),
}

impl Binary {
    pub(crate) fn parquet(schema: &Schema) -> Result<Self, OutputError> {
        if schema.fields().is_empty() {
            return Err(OutputError::Encode("a Parquet file needs at least one column".to_owned()));
        }
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
            .build();
        Self::new(schema, Format::Parquet, |stored| {
            Ok(Writer::Parquet(Box::new(ArrowWriter::try_new(Vec::new(), stored, Some(properties))?)))
        })
    }

    pub(crate) fn arrow_stream(schema: &Schema) -> Result<Self, OutputError> {
        Self::new(schema, Format::Arrow, |stored| {
            Ok(Writer::ArrowStream(Box::new(StreamWriter::try_new(Vec::new(), &stored)?)))
        })
    }

    pub(crate) fn arrow_file(schema: &Schema) -> Result<Self, OutputError> {
        Self::new(schema, Format::Arrow, |stored| {
            Ok(Writer::ArrowFile(Box::new(FileWriter::try_new(Vec::new(), &stored)?)))
        })
    }

    fn new(
        schema: &Schema,
        format: Format,
        writer: impl FnOnce(SchemaRef) -> Result<Writer, OutputError>,
    ) -> Result<Self, OutputError> {
        let fields: Vec<_> = schema.fields().iter().map(|field| types::stored(field, format)).collect();
        let builders = fields.iter().map(|field| Builder::new(field)).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()));
        Ok(Self { writer: writer(schema.clone())?, schema, builders, rows: 0, bytes: 0 })
    }

    fn write_chunk(&mut self, out: &mut Vec<u8>) -> Result<(), OutputError> {
        let columns = self.builders.iter_mut().map(Builder::finish).collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows));
        let chunk = RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?;
        (self.rows, self.bytes) = (0, 0);
        match &mut self.writer {
            Writer::Parquet(writer) => writer.write(&chunk)?,
            Writer::ArrowStream(writer) => writer.write(&chunk)?,
            Writer::ArrowFile(writer) => writer.write(&chunk)?,
        }
        self.take_bytes(out);
        Ok(())
    }

    fn take_bytes(&mut self, out: &mut Vec<u8>) {
        out.append(match &mut self.writer {
            // The writer counts its own bytes, so emptying its buffer does not disturb the file offsets it records.
            Writer::Parquet(writer) => writer.inner_mut(),
            Writer::ArrowStream(writer) => writer.get_mut(),
            Writer::ArrowFile(writer) => writer.get_mut(),
        });
    }
}

impl Encoder for Binary {
    fn row(&mut self, columns: &[CellReader<'_>], row: usize, out: &mut Vec<u8>) -> Result<(), OutputError> {
        for (builder, column) in self.builders.iter_mut().zip(columns) {
            self.bytes += builder.push(column.cell(row));
        }
        self.rows += 1;
        if self.rows >= CHUNK_ROWS || self.bytes >= CHUNK_BYTES {
            self.write_chunk(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), OutputError> {
        if self.rows > 0 {
            self.write_chunk(out)?;
        }
        match &mut self.writer {
            Writer::Parquet(writer) => _ = writer.finish()?,
            Writer::ArrowStream(writer) => writer.finish()?,
            Writer::ArrowFile(writer) => writer.finish()?,
        }
        self.take_bytes(out);
        Ok(())
    }
}
