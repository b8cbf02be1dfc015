//! Arrow IPC, as a stream or as a file, a record batch at a time.

use std::io::BufReader;

use arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader};
use arrow::compute::cast_with_options;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::{FileReader, StreamReader};

use super::batch_size::VIEW_BYTES;
use super::{OpenFile, ipc_bounds, schema, unreadable};
use crate::IntakeError;
use crate::casts::STRICT;
use crate::read::format::ARROW_FILE_MAGIC;
use crate::read::notes::Notes;
use crate::read::panics;
use crate::read::source::SourceFile;

pub(super) const NAME: &str = "Arrow IPC";

pub(super) fn open(source: &SourceFile, notes: &mut Notes) -> Result<OpenFile, IntakeError> {
    let has_footer = source.head(ARROW_FILE_MAGIC.len() as u64)? == ARROW_FILE_MAGIC;
    let file = source.seekable()?;
    let opened = panics::contain(|| {
        let extent = if has_footer { ipc_bounds::check_file(&file)? } else { ipc_bounds::check_stream(&file)? };
        if !extent.is_closed {
            notes.add("the stream has no end marker, so its writer may have stopped early");
        }
        let reader: Box<dyn RecordBatchReader + Send> = match has_footer {
            true => Box::new(FileReader::try_new(BufReader::new(file), None)?),
            false => Box::new(StreamReader::try_new(BufReader::new(file), None)?),
        };
        if let Some(field) = reader.schema().fields().iter().find(|field| is_unbounded(field.data_type())) {
            return Ok(Err(IntakeError::Cell {
                place: source.name.to_string(),
                column: field.name().clone(),
                problem: "unions, list views, and dictionaries or runs of nested or wide values are not supported; \
                          cast the column to a plain type"
                    .to_owned(),
            }));
        }
        let schema = schema::for_chunks(&reader.schema());
        let viewed = schema::for_decoding(&reader.schema());
        let batches = Box::new(reader.map(move |batch| Ok(with_views(&batch?, &viewed)?)));
        Ok(Ok(OpenFile { schema, total_rows: extent.rows, batches }))
    });
    opened.map_err(|reason| unreadable(&source.name, NAME, &reason))?
}

/// Checks whether a small batch of this type could expand to any size when it is copied into a chunk. That can happen
/// if many rows refer to one large value, as in a dictionary of lists. Shared strings are safe, because they are
/// decoded as Arrow views, which keep them shared.
fn is_unbounded(data_type: &DataType) -> bool {
    use DataType::*;
    let is_large = |shared: &DataType| match shared {
        FixedSizeBinary(bytes) => *bytes > VIEW_BYTES as i32,
        Dictionary(..) | RunEndEncoded(..) => true,
        other => other.is_nested(),
    };
    match data_type {
        Union(..) | ListView(_) | LargeListView(_) => true,
        Dictionary(_, values) => is_large(values),
        RunEndEncoded(_, values) => is_large(values.data_type()),
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => is_unbounded(item.data_type()),
        Struct(fields) => fields.iter().any(|field| is_unbounded(field.data_type())),
        _ => false,
    }
}

fn with_views(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let columns = batch.columns().iter().zip(schema.fields());
    let arrays = columns.map(|(array, field)| cast_with_options(array, field.data_type(), &STRICT));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(schema.clone(), arrays.collect::<Result<_, _>>()?, &options)
}
