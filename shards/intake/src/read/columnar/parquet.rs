//! Parquet, a row group at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader};
use parquet::arrow::{FieldLevels, ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::ConvertedType;
use parquet::file::metadata::ParquetMetaData;

use super::parquet_pages::CheckedGroup;
use super::{OpenFile, batch_size, parquet_bounds, schema, unreadable};
use crate::IntakeError;
use crate::chunk::json_field;
use crate::read::handle::Handle;
use crate::read::panics::{self, Failure};
use crate::read::source::SourceFile;

pub(super) const NAME: &str = "Parquet";

/// If `kept` is given, reads only the columns at those positions. The positions must be in ascending order.
pub(super) fn open(source: &SourceFile, kept: Option<&[usize]>) -> Result<OpenFile, IntakeError> {
    let file = source.seekable()?;
    let footer = panics::contain(|| {
        parquet_bounds::check(&file)?;
        let found = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
        let viewed = schema::for_decoding(found.schema());
        let kept = kept.map_or_else(|| (0..viewed.fields().len()).collect(), <[_]>::to_vec);
        let mask = ProjectionMask::roots(found.parquet_schema(), kept.iter().copied());
        let levels = parquet_to_arrow_field_levels(found.parquet_schema(), mask, Some(viewed.fields()))?;
        let total_rows = u64::try_from(found.metadata().file_metadata().num_rows())?;
        Ok((Arc::new(chunk_schema(&found).project(&kept)?), found, levels, total_rows))
    });
    let (schema, found, levels, total_rows) = footer.map_err(|reason| unreadable(&source.name, NAME, &reason))?;
    if let Some(column) = interval_column(&found) {
        return Err(IntakeError::Cell {
            place: source.name.to_string(),
            column,
            problem: "Parquet intervals are not supported; write the column as text".to_owned(),
        });
    }
    let mut groups =
        Groups { file: Arc::new(file), metadata: found.metadata().clone(), levels, next_group: 0, group: None };
    Ok(OpenFile { schema, total_rows, batches: Box::new(std::iter::from_fn(move || groups.next_batch().transpose())) })
}

struct Groups {
    file: Arc<Handle>,
    metadata: Arc<ParquetMetaData>,
    levels: FieldLevels,
    next_group: usize,
    group: Option<ParquetRecordBatchReader>,
}

impl Groups {
    fn next_batch(&mut self) -> Result<Option<RecordBatch>, Failure> {
        loop {
            if let Some(batch) = self.group.as_mut().and_then(Iterator::next) {
                return Ok(Some(batch?));
            }
            let Some(group) = self.metadata.row_groups().get(self.next_group) else { return Ok(None) };
            let pages = CheckedGroup { file: &self.file, metadata: &self.metadata, group };
            let rows = batch_size::rows_to_decode(group);
            self.group = Some(ParquetRecordBatchReader::try_new_with_row_groups(&self.levels, &pages, rows, None)?);
            self.next_group += 1;
        }
    }
}

fn chunk_schema(file: &ArrowReaderMetadata) -> SchemaRef {
    let plain = schema::for_chunks(file.schema());
    let stored = file.parquet_schema().root_schema().get_fields();
    let fields = plain.fields().iter().zip(stored).map(|(field, stored)| {
        let is_json = stored.get_basic_info().converted_type() == ConvertedType::JSON;
        if is_json && field.data_type() == &DataType::Utf8 { Arc::new(json_field(field.name())) } else { field.clone() }
    });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// The name of the first interval column. Such a column is refused, because the `parquet` crate would silently drop its
/// months.
fn interval_column(file: &ArrowReaderMetadata) -> Option<String> {
    let columns = file.parquet_schema().columns();
    columns
        .iter()
        .find(|column| column.converted_type() == ConvertedType::INTERVAL)
        .map(|column| column.path().string())
}
