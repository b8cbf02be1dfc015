//! The Parquet file of a part. The same slices give the same bytes, and its footer says which slices they were.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::Int64Type;
use bytes::Bytes;
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::metadata::{KeyValue, ParquetMetaDataReader};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::limits::GROUP_ROWS;
use crate::schema::{Kind, PART, ROW};
use crate::{AggError, Result};

const FOOTER_KEY: &str = "backsight.agg";

/// The rows of a good slice.
#[derive(Debug)]
pub(crate) struct SliceRows {
    pub hash: String,
    pub rows: RecordBatch,
}

/// What a part holds, as both its footer and the agg manifest say it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub slice_hashes: Vec<String>,
    pub row_count: u64,
    pub min_open_time: Option<i64>,
    pub max_open_time: Option<i64>,
}

#[derive(Clone, Debug)]
pub(crate) struct PartFile {
    pub bytes: Bytes,
    pub checksum: String,
    pub contents: Contents,
}

pub(crate) fn checksum(bytes: &[u8]) -> String {
    format!("{:032x}", xxh3_128(bytes))
}

fn open_times(rows: &RecordBatch) -> &[i64] {
    rows.column(0).as_primitive::<Int64Type>().values()
}

/// The rows by `open_time`, with ties left as they were. Slices that follow one another are not copied.
fn sorted(batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    if batches.iter().flat_map(open_times).is_sorted() {
        return Ok(batches);
    }
    let rows = concat_batches(&PART, &batches)?;
    drop(batches);
    let times = open_times(&rows);
    let order = (0..times.len()).sorted_by_key(|row| times[*row]).map(|row| row as u64);
    Ok(vec![take_record_batch(&rows, &UInt64Array::from_iter_values(order))?])
}

fn properties(contents: &Contents) -> Result<WriterProperties> {
    let footer = serde_json::to_string(contents).map_err(|error| AggError::unavailable("encode a footer", error))?;
    let all = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_max_row_group_row_count(Some(GROUP_ROWS))
        .set_key_value_metadata(Some(vec![KeyValue::new(FOOTER_KEY.to_owned(), footer)]));
    let builder = ROW.into_iter().fold(all, |builder, (name, kind)| match kind {
        Kind::Text => builder,
        // Bounds on decimals are slow to work out, and volumes wander too much for theirs to rule a part out.
        Kind::Amount if name.ends_with("volume") => builder
            .set_column_dictionary_enabled(name.into(), false)
            .set_column_statistics_enabled(name.into(), EnabledStatistics::None),
        Kind::Amount => builder.set_column_dictionary_enabled(name.into(), false),
        Kind::Time | Kind::Count => builder
            .set_column_dictionary_enabled(name.into(), false)
            .set_column_encoding(name.into(), Encoding::DELTA_BINARY_PACKED),
    });
    Ok(builder.build())
}

impl PartFile {
    /// It blocks.
    pub(crate) fn encode(slices: Vec<SliceRows>) -> Result<Self> {
        let (slice_hashes, batches) = slices.into_iter().map(|slice| (slice.hash, slice.rows)).unzip();
        let batches = sorted(batches)?;
        let times = || batches.iter().flat_map(open_times).copied();
        let contents = Contents {
            slice_hashes,
            row_count: batches.iter().map(|rows| rows.num_rows() as u64).sum(),
            min_open_time: times().next(),
            max_open_time: times().next_back(),
        };
        let mut writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&PART), Some(properties(&contents)?))?;
        for rows in batches {
            writer.write(&rows)?;
        }
        let bytes = Bytes::from(writer.into_inner()?);
        Ok(Self { checksum: checksum(&bytes), bytes, contents })
    }

    /// A file that [`Self::encode`] made, or `None`.
    pub(crate) fn decode(bytes: Bytes) -> Option<Self> {
        let footer = ParquetMetaDataReader::new().parse_and_finish(&bytes).ok()?;
        let entry = footer.file_metadata().key_value_metadata()?.iter().find(|entry| entry.key == FOOTER_KEY)?;
        Some(Self { contents: serde_json::from_str(entry.value.as_ref()?).ok()?, checksum: checksum(&bytes), bytes })
    }
}
