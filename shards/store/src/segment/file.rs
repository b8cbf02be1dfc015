//! A segment as a Parquet file: one row group, then a Bloom filter, then the footer.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type, UInt64Type};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::bloom_filter::Sbbf;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use xxhash_rust::xxh3::xxh3_64;

use super::columns::SegmentColumns;
use super::probe_of;
use crate::features::BASE_VERSION;
use crate::format::SegmentFile;
use crate::rows::{Row, RowBuffer};
use crate::{Family, Result, StoreError};

pub(crate) const VERSION_KEY: &str = "backsight.format";
const FALSE_POSITIVE_RATE: f64 = 0.01;

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("key", DataType::Binary, false),
        Field::new("logseq_offset", DataType::UInt64, false),
        Field::new("tombstone", DataType::Boolean, false),
        Field::new("type_tag", DataType::UInt32, false),
        Field::new("attrs", DataType::Binary, true),
        Field::new("annex", DataType::Binary, true),
    ]))
});

/// Encodes sorted rows of a family.
pub(super) fn encode(name: String, family: Family, rows: SegmentColumns) -> Result<(SegmentFile, Bytes)> {
    let bloom = bloom(family, &rows)?;
    let room = rows.raw_bytes() / 3;
    let write = || -> Result<_, ParquetError> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_statistics_enabled(EnabledStatistics::None)
            .set_write_batch_size(8 << 10)
            .set_column_dictionary_enabled("key".into(), false)
            .set_column_encoding("key".into(), Encoding::DELTA_BYTE_ARRAY)
            .set_column_compression("key".into(), Compression::LZ4_RAW)
            .set_key_value_metadata(Some(vec![KeyValue::new(VERSION_KEY.to_owned(), BASE_VERSION.to_string())]));
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let mut writer = ArrowWriter::try_new_with_options(Vec::with_capacity(room), Arc::clone(&SCHEMA), options)?;
        writer.write(&RecordBatch::try_new(Arc::clone(&SCHEMA), rows.into_arrays())?)?;
        writer.flush()?;

        let bloom_offset = writer.bytes_written() as u64;
        writer.write_all(&bloom)?;

        let bytes = Bytes::from(writer.into_inner()?);
        let bloom_bytes = bloom.len() as u64;
        let bloom_checksum = xxh3_64(&bloom);
        let length = bytes.len() as u64;
        let checksum = xxh3_64(&bytes);
        Ok((SegmentFile { name, bytes: length, checksum, bloom_offset, bloom_bytes, bloom_checksum }, bytes))
    };
    write().map_err(unencodable)
}

fn bloom(family: Family, rows: &SegmentColumns) -> Result<Vec<u8>> {
    let mut probes: Vec<&[u8]> = Vec::new();
    for key in (0..rows.len()).map(|at| rows.key(at)) {
        // A probe is the prefix of a key that goes in the Bloom filter. No probe is a prefix of another probe, so a key
        // that starts with the previous probe has that same probe.
        if probes.last().is_none_or(|last| !key.starts_with(last)) {
            probes.push(probe_of(family, key)?);
        }
    }
    let mut filter = Sbbf::new_with_ndv_fpp(probes.len() as u64, FALSE_POSITIVE_RATE).map_err(unencodable)?;
    probes.into_iter().for_each(|probe| filter.insert(probe));
    let mut bloom = Vec::new();
    filter.write_bitset(&mut bloom).map(|()| bloom).map_err(unencodable)
}

fn unencodable(error: ParquetError) -> StoreError {
    StoreError::unavailable("encode a segment", error)
}

/// Checks a whole file against its description in the log, then decodes it into `rows`.
pub(super) fn decode(file: &SegmentFile, bytes: Bytes, mut rows: RowBuffer) -> Result<RowBuffer> {
    let damaged = |problem: &dyn std::fmt::Display| StoreError::damaged(file.path(), problem);
    if bytes.len() as u64 != file.bytes || xxh3_64(&bytes) != file.checksum {
        return Err(damaged(&"its checksum does not match"));
    }
    let reader = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(|error| damaged(&error))?;
    let metadata = reader.metadata().file_metadata().key_value_metadata().into_iter().flatten();
    let version =
        metadata.filter(|entry| entry.key == VERSION_KEY).find_map(|entry| entry.value.as_ref()?.parse().ok());
    match version {
        Some(BASE_VERSION) if reader.schema().fields() == SCHEMA.fields() => {}
        Some(BASE_VERSION) | None => return Err(damaged(&"it is no segment")),
        Some(found) => return Err(StoreError::unknown_version(file.path(), found)),
    }
    for batch in reader.with_batch_size(8192).build().map_err(|error| damaged(&error))? {
        let batch = batch.map_err(|error| damaged(&error))?;
        let [keys, attrs, annexes] = [0, 4, 5].map(|column| batch.column(column).as_binary::<i32>());
        let offsets = batch.column(1).as_primitive::<UInt64Type>();
        let tombstones = batch.column(2).as_boolean();
        let type_tags = batch.column(3).as_primitive::<UInt32Type>();
        for at in 0..batch.num_rows() {
            rows.push(Row {
                key: keys.value(at),
                logseq: offsets.value(at),
                tombstone: tombstones.value(at),
                type_tag: type_tags.value(at),
                attrs: if attrs.is_valid(at) { attrs.value(at) } else { b"" },
                annex: if annexes.is_valid(at) { annexes.value(at) } else { b"" },
            });
        }
    }
    Ok(rows)
}

pub(super) fn decode_bloom(file: &SegmentFile, bytes: &[u8]) -> Result<Sbbf> {
    match xxh3_64(bytes) == file.bloom_checksum {
        true => Ok(Sbbf::new(bytes)),
        false => Err(StoreError::damaged(file.path(), "the checksum of its Bloom filter does not match")),
    }
}
