//! Chooses how many rows to decode or copy at once, so that chunks stay near their size limit.

use std::ops::Range;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use parquet::file::metadata::RowGroupMetaData;

use crate::limits::{CHUNK_BYTES, CHUNK_ROWS};

pub(super) const VIEW_BYTES: u64 = 16;
const OFFSET_BYTES: usize = 4;

/// How many rows of a Parquet row group take about `CHUNK_BYTES` once decoded, assuming that the rows are similar in
/// size.
pub(super) fn rows_to_decode(group: &RowGroupMetaData) -> usize {
    let bytes = group.columns().iter().fold(1_u64, |sum, column| {
        let value_bytes = u64::try_from(column.column_descr().type_length()).unwrap_or(0).max(VIEW_BYTES);
        let values = column.num_values().unsigned_abs().saturating_mul(value_bytes);
        sum.saturating_add(values).saturating_add(column.uncompressed_size().unsigned_abs())
    });
    let row_bytes = bytes.div_ceil(group.num_rows().unsigned_abs().max(1));
    (CHUNK_BYTES as u64 / row_bytes).clamp(1, CHUNK_ROWS as u64) as usize
}

/// Returns how many leading rows of a decoded batch to put in the next chunk. The count is found by halving until the
/// rows fit the chunk's size limit, so it is at least half of the most that would fit. It is never less than one.
pub(super) fn rows_that_fit(batch: &RecordBatch) -> usize {
    let mut rows = batch.num_rows().min(CHUNK_ROWS);
    while rows > 1 && batch.columns().iter().map(|array| copied_bytes(array, 0..rows)).sum::<usize>() > CHUNK_BYTES {
        rows = rows.div_ceil(2);
    }
    rows
}

/// Returns the bytes that `rows` of `array` will take once its Arrow string views are copied into ordinary strings.
fn copied_bytes(array: &dyn Array, rows: Range<usize>) -> usize {
    // A view's low 32 bits are its length.
    let viewed = |views: &[u128]| views[rows.clone()].iter().map(|&view| view as u32 as usize + OFFSET_BYTES).sum();
    let listed = |offsets: &[i32], items: &dyn Array| {
        rows.len() * OFFSET_BYTES + copied_bytes(items, offsets[rows.start] as usize..offsets[rows.end] as usize)
    };
    let values = match array.data_type() {
        DataType::Utf8View => viewed(array.as_string_view().views()),
        DataType::BinaryView => viewed(array.as_binary_view().views()),
        DataType::List(_) => listed(array.as_list::<i32>().offsets(), array.as_list::<i32>().values()),
        DataType::Map(..) => listed(array.as_map().offsets(), array.as_map().entries()),
        DataType::FixedSizeList(_, size) => {
            copied_bytes(array.as_fixed_size_list().values(), rows.start * *size as usize..rows.end * *size as usize)
        }
        DataType::Struct(_) => array.as_struct().columns().iter().map(|field| copied_bytes(field, rows.clone())).sum(),
        DataType::FixedSizeBinary(size) => rows.len() * *size as usize,
        other => rows.len() * other.primitive_width().unwrap_or(1),
    };
    values + rows.len().div_ceil(8)
}
