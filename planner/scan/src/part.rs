//! Decodes one of a table's Parquet parts.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_runtime::{QueryError, Result, exec};
use backsight_store::table::{BLOCK_BYTES, Part, SAME_AS, Table};
use backsight_store::{Column, Store, StoreError};
use bytes::Bytes;
use datafusion::common::ScalarValue;
use datafusion::object_store::coalesce_ranges;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};

use crate::prune::Pruner;

/// A column that orders a table's rows as they were written: by part number, and then by row number within the part.
pub const ROW: &str = "$row";

/// The name of a virtual column that holds the logseq of the commit that added each row's part. No table has a column
/// of this name.
pub const PART_LOGSEQ: &str = "$logseq";

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 8 << 20;

pub(crate) fn stored_name(field: &Field) -> &str {
    field.metadata().get(SAME_AS).unwrap_or(field.name())
}

/// Reads some columns of a table's parts.
#[derive(Clone)]
pub(crate) struct PartReader {
    pub store: Store,
    pub table: Arc<Table>,
    /// The columns to read, as [`TableScan::new`](crate::TableScan::new) describes them.
    pub columns: SchemaRef,
    pub pruner: Pruner,
    pub use_cache: bool,
}

impl PartReader {
    /// Reads, in order, the row groups that pass `is_wanted`, skipping the rows before `first_row`.
    pub(crate) fn read(
        self: &Arc<Self>,
        part: Arc<Part>,
        first_row: u64,
        is_wanted: impl Fn(usize) -> bool + Send + 'static,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let reader = Arc::clone(self);
        let open = async move {
            reader.table.check_kept(&part)?;
            let mut file = PartFile { store: reader.store.clone(), part, use_cache: reader.use_cache };
            let footer = reader.footer(&mut file).await.map_err(|error| file.failed(error))?;
            let kept = reader.pruner.row_groups(&reader.table, &footer);
            let mut end = 0;
            let mut groups = Vec::new();
            for (at, group) in footer.metadata().row_groups().iter().enumerate() {
                let start = end;
                end += group.num_rows().cast_unsigned();
                groups.extend((kept[at] && is_wanted(at) && end > first_row).then_some((
                    at,
                    start,
                    start.max(first_row),
                )));
            }
            Ok::<_, QueryError>(
                stream::iter(groups).map(move |group| reader.read_group(file.clone(), &footer, group)).try_flatten(),
            )
        };
        stream::once(open).try_flatten().boxed()
    }

    /// Loads the footer, and configures the reader to decode directly to `Utf8View` any column that is requested in
    /// that type.
    async fn footer(&self, file: &mut PartFile) -> parquet::errors::Result<ArrowReaderMetadata> {
        let footer = ArrowReaderMetadata::load_async(file, ArrowReaderOptions::new()).await?;
        let hint = |field: &Arc<Field>| match self.columns.field_with_name(field.name()).map(Field::data_type) {
            Ok(DataType::Utf8View) => Arc::new(field.as_ref().clone().with_data_type(DataType::Utf8View)),
            _ => Arc::clone(field),
        };
        let hinted = Schema::new(footer.schema().fields().iter().map(hint).collect_vec());
        ArrowReaderMetadata::try_new(
            Arc::clone(footer.metadata()),
            ArrowReaderOptions::new().with_schema(Arc::new(hinted)),
        )
    }

    fn read_group(
        self: &Arc<Self>,
        file: PartFile,
        footer: &ArrowReaderMetadata,
        (group, start, mut row): (usize, u64, u64),
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let wanted =
            self.columns.fields().iter().filter_map(|field| self.table.schema.field_with_name(field.name()).ok());
        let mask = ProjectionMask::roots(
            footer.parquet_schema(),
            wanted.filter_map(|field| footer.schema().index_of(stored_name(field)).ok()),
        );
        let about = footer.metadata().row_group(group);
        // Text that many rows share is stored once, so it can be far larger once it is decoded.
        let decoded = |chunk: &ColumnChunkMetaData| {
            chunk.uncompressed_size().max(chunk.unencoded_byte_array_data_bytes().unwrap_or(0))
        };
        let chunks = about.columns().iter().enumerate().filter(|(at, _)| mask.leaf_included(*at));
        let row_bytes =
            (chunks.map(|(_, chunk)| decoded(chunk)).sum::<i64>() / about.num_rows().max(1)).max(1) as usize;
        let builder = ParquetRecordBatchStreamBuilder::new_with_metadata(file.clone(), footer.clone())
            .with_row_groups(vec![group]);
        let builder = builder.with_projection(mask).with_batch_size((BATCH_BYTES / row_bytes).clamp(1, BATCH_ROWS));
        let builder = if row > start { builder.with_offset((row - start) as usize) } else { builder };
        let batches = builder.build().map_err(|error| file.failed(error))?;
        let reader = Arc::clone(self);
        let complete = move |batch: parquet::errors::Result<RecordBatch>| {
            let batch = batch.map_err(|error| file.failed(error))?;
            let first = row;
            row += batch.num_rows() as u64;
            let columns =
                reader.columns.fields().iter().map(|field| reader.column(field, &file.part, &batch, first..row));
            Ok(exec::batch_of(&reader.columns, columns.try_collect()?, batch.num_rows())?)
        };
        Ok(batches.map(complete).boxed())
    }

    fn column(&self, field: &Field, part: &Arc<Part>, stored: &RecordBatch, rows: Range<u64>) -> Result<ArrayRef> {
        let place = |row: u64| part.number << 32 | row;
        let Ok(own) = self.table.schema.field_with_name(field.name()) else {
            return Ok(match field.name().as_str() {
                ROW => Arc::new(Int64Array::from_iter_values(rows.map(|row| place(row).cast_signed()))),
                name if name == Column::Position.name() => Arc::new(BinaryArray::from_iter_values(
                    rows.map(|row| (u128::from(part.added) << 64 | u128::from(place(row))).to_be_bytes()),
                )),
                _ => Arc::new(Int64Array::from_value(part.added.cast_signed(), stored.num_rows())),
            });
        };
        if let Some(column) = stored.column_by_name(stored_name(own)) {
            return Ok(cast(column, field.data_type())?);
        }
        let bounds = self.table.bounds(own.name(), std::slice::from_ref(part));
        let constant = bounds.ok_or_else(|| part.damaged(format_args!("it has no column `{}`", own.name())))?.least;
        Ok(ScalarValue::try_from_array(&cast(&constant, field.data_type())?, 0)?.to_array_of_size(stored.num_rows())?)
    }
}

/// Extracts a row's part number, and its row number within that part, from the row's sort key (the hidden position
/// column).
pub(crate) fn locate(position: &[u8]) -> (u64, u64) {
    let place = position.last_chunk().map_or(0, |place| u64::from_be_bytes(*place));
    (place >> 32, place & u64::from(u32::MAX))
}

#[derive(Clone)]
struct PartFile {
    store: Store,
    part: Arc<Part>,
    use_cache: bool,
}

impl PartFile {
    async fn read(&self, range: Range<u64>) -> parquet::errors::Result<Bytes> {
        self.store
            .contents()
            .read_part(&self.part, range, self.use_cache)
            .await
            .map_err(|error| ParquetError::External(Box::new(error)))
    }

    fn failed(&self, error: ParquetError) -> QueryError {
        let cause =
            if let ParquetError::External(cause) = &error { cause.downcast_ref::<StoreError>().cloned() } else { None };
        cause.unwrap_or_else(|| self.part.damaged(error)).into()
    }
}

impl AsyncFileReader for PartFile {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, parquet::errors::Result<Bytes>> {
        self.read(range).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, parquet::errors::Result<Vec<Bytes>>> {
        let file = &*self;
        async move { coalesce_ranges(&ranges, |range| file.read(range), BLOCK_BYTES).await }.boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, parquet::errors::Result<Arc<ParquetMetaData>>> {
        let bytes = self.part.bytes;
        async move { ParquetMetaDataReader::new().load_and_finish(self, bytes).await.map(Arc::new) }.boxed()
    }
}
