//! Writes a Parquet column chunk of decimals directly as a page, bypassing the `parquet` crate's column writer.
//!
//! That writer allocates a reference-counted buffer for each 128-bit decimal, and compares the buffers byte by byte to
//! find the minimum and maximum. For a column of prices it takes about six times as long as this module.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Decimal128Type;
use bytes::Bytes;
use itertools::Itertools;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::data_type::FixedLenByteArray;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

/// Encodes `arrays` as a Parquet column chunk: a single `PLAIN`-encoded page, compressed with Snappy. The column must
/// hold 16-byte decimals and allow no nulls.
pub(crate) fn chunk(column: ColumnDescPtr, arrays: &[&ArrayRef]) -> Result<(Bytes, ColumnCloseResult)> {
    assert_eq!((column.type_length(), column.max_def_level()), (16, 0), "an amount is a wide decimal, never null");
    let arrays = || arrays.iter().map(|array| array.as_primitive::<Decimal128Type>().values());
    let mut values = Vec::with_capacity(arrays().map(|values| values.len()).sum());
    arrays().for_each(|array| values.extend(array.iter().map(|value| value.to_be_bytes())));
    let plain = values.as_flattened();
    let page = Page::DataPage {
        buf: snap::raw::Encoder::new()
            .compress_vec(plain)
            .map_err(|error| ParquetError::External(error.into()))?
            .into(),
        num_values: values.len() as u32,
        encoding: Encoding::PLAIN,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    };
    let mut sink = TrackedWrite::new(Vec::new());
    let written = SerializedPageWriter::new(&mut sink).write_page(CompressedPage::new(page, plain.len()))?;

    let spell = |value: &i128| FixedLenByteArray::from(value.to_be_bytes().to_vec());
    let (least, greatest) = arrays().flatten().minmax().into_option().unzip();
    let bounds = ValueStatistics::new(least.map(spell), greatest.map(spell), None, Some(0), false);
    let metadata = ColumnChunkMetaData::builder(column)
        .set_compression(Compression::SNAPPY)
        .set_encodings(vec![Encoding::PLAIN, Encoding::RLE])
        .set_num_values(values.len() as i64)
        .set_total_compressed_size(written.compressed_size as i64)
        .set_total_uncompressed_size(written.uncompressed_size as i64)
        .set_data_page_offset(0)
        .set_statistics(Statistics::FixedLenByteArray(bounds))
        .build()?;
    let bytes_written = written.bytes_written;
    let rows_written = values.len() as u64;
    let about = ColumnCloseResult {
        bytes_written,
        rows_written,
        metadata,
        bloom_filter: None,
        column_index: None,
        offset_index: None,
    };
    Ok((sink.into_inner()?.into(), about))
}
