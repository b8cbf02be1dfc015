//! Cuts rows into Parquet parts, holding only one part in memory at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::Part;
use crate::features::BASE_VERSION;
use crate::segment::VERSION_KEY;
use crate::{Result, StoreError, Uncommitted};

const PART_BYTES: usize = 32 << 20;

/// The most rows in a row group. A row group is the unit that one thread scans, and the unit that a query can skip
/// within a part by using statistics.
const GROUP_ROWS: usize = 128 << 10;

/// Stores rows as parts of one schema.
pub struct PartWriter {
    files: Uncommitted,
    schema: SchemaRef,
    open: Option<(ArrowWriter<Vec<u8>>, usize)>,
    parts: Vec<Part>,
}

fn cannot_encode(error: ParquetError) -> StoreError {
    StoreError::Refused(format!("cannot write the rows as Parquet: {error}"))
}

impl PartWriter {
    /// A writer of rows that already have exactly this schema. Each part that it stores is added to `files`.
    pub fn new(files: &Uncommitted, schema: SchemaRef) -> Self {
        Self { files: files.clone(), schema, open: None, parts: Vec::new() }
    }

    /// Adds rows.
    pub async fn write(&mut self, mut batch: RecordBatch) -> Result<()> {
        let most_rows = self.files.backend().settings.sizes.part_rows;
        while batch.num_rows() > 0 {
            let (mut file, rows) = self.open.take().map_or_else(|| self.begin().map(|file| (file, 0)), Ok)?;
            let taken = batch.slice(0, batch.num_rows().min(most_rows - rows));
            let rows = rows + taken.num_rows();
            batch = batch.slice(taken.num_rows(), batch.num_rows() - taken.num_rows());
            let file = self
                .files
                .backend()
                .blocking(move |_| file.write(&taken).map(|()| file).map_err(cannot_encode))
                .await?;
            let is_full = rows == most_rows || file.bytes_written() + file.in_progress_size() >= PART_BYTES;
            self.open = Some((file, rows));
            if is_full {
                self.end_part().await?;
            }
        }
        Ok(())
    }

    fn begin(&self) -> Result<ArrowWriter<Vec<u8>>> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_max_row_group_row_count(Some(GROUP_ROWS))
            .set_key_value_metadata(Some(vec![KeyValue::new(VERSION_KEY.to_owned(), BASE_VERSION.to_string())]));
        ArrowWriter::try_new(Vec::new(), Arc::clone(&self.schema), Some(properties.build())).map_err(cannot_encode)
    }

    /// Ends the open part, so that later rows go to another. Returns how many parts there now are.
    pub async fn end_part(&mut self) -> Result<usize> {
        if let Some((file, _)) = self.open.take() {
            let bytes = self.files.backend().blocking(move |_| file.into_inner().map_err(cannot_encode)).await?;
            self.parts.push(self.files.put_part(bytes.into(), &self.schema, &[]).await?);
        }
        Ok(self.parts.len())
    }

    /// Ends the open part, and returns all the parts written.
    pub async fn finish(&mut self) -> Result<Vec<Part>> {
        self.end_part().await?;
        Ok(std::mem::take(&mut self.parts))
    }
}
