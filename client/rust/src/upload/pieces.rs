//! Cuts a batch into messages of a bounded size.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, FieldRef, Schema};
use arrow::error::ArrowError;
use arrow::ipc::writer::StreamWriter;
use backsight_proto::LoadRows;
use backsight_proto::limits::STREAMED_BYTES;
use prost::Message;

use crate::ClientError;

/// How many rows the first attempt encodes. This bounds the work wasted on a batch that is far too large for one
/// message.
const FIRST_ROWS: usize = 16 << 10;

/// Iterates over the messages that carry one batch. There is always at least one message, so that the server sees the
/// columns even of an empty batch.
///
/// A single row that is too large is sent alone, and the server's own limit decides whether it is accepted.
pub(super) struct Pieces<'a> {
    source: &'a str,
    batch: &'a RecordBatch,
    lines: &'a [u64],
    rows_before: u64,
    /// The first row that is not yet sent, or `None` at the end.
    start: Option<usize>,
    /// How many rows are expected to fit in the next message.
    fitting: usize,
}

impl<'a> Pieces<'a> {
    pub(super) fn new(source: &'a str, batch: &'a RecordBatch, lines: &'a [u64], rows_before: u64) -> Self {
        Self { source, batch, lines, rows_before, start: Some(0), fitting: FIRST_ROWS }
    }

    fn cut(&mut self, start: usize) -> Result<LoadRows, String> {
        let total = self.batch.num_rows();
        if !self.lines.is_empty() && self.lines.len() != total {
            return Err(format!("there are {total} rows but {} line numbers", self.lines.len()));
        }
        loop {
            let rows = self.fitting.min(total - start);
            let piece = LoadRows {
                arrow_ipc: encode(&self.batch.slice(start, rows)).map_err(|error| error.to_string())?.into(),
                source: self.source.to_owned(),
                lines: self.lines.get(start..start + rows).unwrap_or_default().to_vec(),
                rows_before: self.rows_before.saturating_add(start as u64),
            };
            let bytes = piece.encoded_len();
            // Estimate how many rows would fill 7/8 of the size limit. The margin makes an oversized message rare, and
            // ensures that a retry after an oversized message has fewer rows.
            self.fitting = (rows.saturating_mul(STREAMED_BYTES / 8 * 7) / bytes).clamp(1, rows.max(1) * 4);
            if bytes <= STREAMED_BYTES || rows <= 1 {
                self.start = Some(start + rows).filter(|&next| next < total);
                return Ok(piece);
            }
        }
    }
}

impl Iterator for Pieces<'_> {
    type Item = Result<LoadRows, ClientError>;

    fn next(&mut self) -> Option<Self::Item> {
        let start = self.start.take()?;
        Some(self.cut(start).map_err(|problem| ClientError::Rows { origin: self.source.to_owned(), problem }))
    }
}

fn encode(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    let fields: Vec<FieldRef> = batch.schema_ref().fields().iter().map(without_sharing).collect();
    let mut columns = batch.columns().to_vec();
    for (column, field) in columns.iter_mut().zip(&fields) {
        if column.data_type() != field.data_type() {
            if column.data_type().is_nested() {
                // Copy the rows out first, or the cast would also convert the list items of rows outside this slice.
                *column = take(column, &UInt32Array::from_iter_values(0..batch.num_rows() as u32), None)?;
            }
            *column = cast(column, field.data_type())?;
        }
    }
    let schema = Arc::new(Schema::new_with_metadata(fields, batch.schema_ref().metadata().clone()));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    let mut writer = StreamWriter::try_new(Vec::new(), &schema)?;
    writer.write(&RecordBatch::try_new_with_options(schema, columns, &options)?)?;
    writer.into_inner()
}

/// Replaces Arrow's view and dictionary types with types that store each value inline. Slices of a view or dictionary
/// column share their buffers, so each slice would otherwise be sent with the values of the whole batch.
fn without_sharing(field: &FieldRef) -> FieldRef {
    let retyped = |data_type| field.as_ref().clone().with_data_type(data_type);
    Arc::new(match field.data_type() {
        DataType::Dictionary(_, values) => {
            return without_sharing(&Arc::new(retyped((**values).clone()).with_nullable(true)));
        }
        DataType::Utf8View => retyped(DataType::LargeUtf8),
        DataType::BinaryView => retyped(DataType::LargeBinary),
        DataType::List(item) | DataType::ListView(item) => retyped(DataType::List(without_sharing(item))),
        DataType::LargeList(item) | DataType::LargeListView(item) => {
            retyped(DataType::LargeList(without_sharing(item)))
        }
        DataType::FixedSizeList(item, size) => retyped(DataType::FixedSizeList(without_sharing(item), *size)),
        DataType::Struct(members) => retyped(DataType::Struct(members.iter().map(without_sharing).collect())),
        _ => return field.clone(),
    })
}
