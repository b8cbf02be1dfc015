//! Keeps batches small in bytes, although DataFusion's operators size them only in rows.
//!
//! A value of a megabyte is harmless until a join copies it into each of a batch's 8,192 rows. That takes one
//! allocation, which cannot be interrupted. So the checks here run beforehand. They fail with
//! [`QueryError::TooWide`], and the query is then run again with fewer rows in a batch.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait, RecordBatch, make_array};
use arrow::datatypes::DataType;
use datafusion::common::scalar::copy_array_data;
use futures::StreamExt;

use crate::exec::{self, Batches};
use crate::{QueryError, Result, Supervisor, check_room};

/// About how many copies of a value exist at once, as it is computed, converted and encoded.
const COPIES: usize = 3;

/// The size of a view: the fixed part of each value in a `Utf8View` or `BinaryView` array.
const VIEW_BYTES: usize = size_of::<u128>();

/// [`compact`] copies a column if its buffers are larger than twice what it uses, plus this.
const SPARE_BYTES: usize = 64 << 10;

/// The bytes that an array's values take once each is written out, as it is in a spill or a result. That is less than
/// the array's memory if it is a slice, and more if its values share bytes.
pub fn bytes_of(array: &dyn Array) -> usize {
    fn span<O: OffsetSizeTrait>(offsets: &[O]) -> Range<usize> {
        offsets[0].as_usize()..offsets[offsets.len() - 1].as_usize()
    }
    let items = |items: &ArrayRef, span: Range<usize>| bytes_of(&items.slice(span.start, span.len()));
    let rows = array.len();
    match array.data_type() {
        DataType::Utf8View | DataType::BinaryView if !has_long_views(array) => rows * VIEW_BYTES,
        DataType::Utf8View => rows * VIEW_BYTES + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => rows * VIEW_BYTES + array.as_binary_view().total_buffer_bytes_used(),
        DataType::List(_) => items(array.as_list::<i32>().values(), span(array.as_list::<i32>().offsets())) + 4 * rows,
        DataType::LargeList(_) => {
            items(array.as_list::<i64>().values(), span(array.as_list::<i64>().offsets())) + 8 * rows
        }
        DataType::Struct(_) => array.as_struct().columns().iter().map(|column| bytes_of(column)).sum(),
        DataType::Dictionary(..) => {
            let values = array.as_any_dictionary().values();
            rows * bytes_of(values).div_ceil(values.len().max(1))
        }
        other => match other.primitive_width() {
            Some(width) => rows * width,
            None => array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size()),
        },
    }
}

/// The sum of [`bytes_of`] over a batch's columns.
pub fn bytes_of_batch(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| bytes_of(column)).sum()
}

/// Whether an array of views may hold a value that is too long to lie within its view.
fn has_long_views(array: &dyn Array) -> bool {
    array.as_string_view_opt().is_some_and(|texts| !texts.data_buffers().is_empty())
        || array.as_binary_view_opt().is_some_and(|values| !values.data_buffers().is_empty())
}

/// The greatest length among an array's values: in bytes for text, and in items for lists. Other types give 0.
pub fn longest(array: &dyn Array) -> usize {
    fn gap<O: OffsetSizeTrait>(offsets: &[O]) -> usize {
        offsets.windows(2).map(|pair| pair[1] - pair[0]).max().map_or(0, O::as_usize)
    }
    let of_views = |views: &[u128]| views.iter().map(|view| *view as u32).max().unwrap_or(0) as usize;
    match array.data_type() {
        DataType::Utf8 => gap(array.as_string::<i32>().offsets()),
        DataType::LargeUtf8 => gap(array.as_string::<i64>().offsets()),
        DataType::Binary => gap(array.as_binary::<i32>().offsets()),
        DataType::LargeBinary => gap(array.as_binary::<i64>().offsets()),
        DataType::Utf8View if has_long_views(array) => of_views(array.as_string_view().views()),
        DataType::BinaryView if has_long_views(array) => of_views(array.as_binary_view().views()),
        DataType::List(_) => gap(array.as_list::<i32>().offsets()),
        DataType::LargeList(_) => gap(array.as_list::<i64>().offsets()),
        _ => 0,
    }
}

/// About the bytes of an array's largest value. The items of a list are taken to be of equal size.
pub fn widest(array: &dyn Array) -> usize {
    let average = |array: &dyn Array| bytes_of(array).div_ceil(array.len().max(1));
    match array.data_type() {
        DataType::List(_) => longest(array) * average(array.as_list::<i32>().values()),
        DataType::LargeList(_) => longest(array) * average(array.as_list::<i64>().values()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|column| widest(column)).sum(),
        DataType::Utf8View | DataType::BinaryView => longest(array).max(VIEW_BYTES),
        _ => longest(array).max(average(array)),
    }
}

/// The size that the current query aims at for a batch of wide rows.
pub fn target_bytes() -> usize {
    Supervisor::with_current(|supervisor| supervisor.limits().batch_bytes()).unwrap_or(usize::MAX)
}

/// Fails unless the current query may make a batch of `rows` rows, of `row_bytes` each.
pub fn check(row_bytes: usize, rows: usize) -> Result<()> {
    let Some(largest) = Supervisor::with_current(|supervisor| supervisor.limits().largest_batch_bytes()) else {
        return Ok(());
    };
    match rows {
        _ if row_bytes.saturating_mul(rows) <= largest => Ok(()),
        1 => check_room(row_bytes.saturating_mul(COPIES)),
        _ => Err(QueryError::TooWide(largest / 4 / row_bytes)),
    }
}

/// Passes a scan's batches on, and fails with `TooWide` once it has seen enough wide rows. A scan limits the bytes in
/// its own batches, but a filter or a sort above it would gather those into batches of the usual number of rows.
pub fn watch_scan(batches: Batches) -> Batches {
    let mut bytes_of_wide_rows = 0;
    let watch = move |batch: datafusion::error::Result<RecordBatch>| {
        let batch = batch?;
        let attempt =
            Supervisor::with_current(|supervisor| Some((supervisor.mode()?, supervisor.limits().batch_bytes())));
        let Some((mode, wanted)) = attempt.flatten().filter(|(mode, _)| mode.is_repeatable && mode.batch_rows > 1)
        else {
            return Ok(batch);
        };
        let bytes = bytes_of_batch(&batch);
        let row_bytes = bytes / batch.num_rows().max(1);
        // A few wide rows are not worth another attempt.
        if row_bytes.saturating_mul(mode.batch_rows) > 4 * wanted {
            bytes_of_wide_rows += bytes;
            if bytes_of_wide_rows > 4 * wanted {
                return Err(QueryError::TooWide(wanted / row_bytes).into());
            }
        }
        Ok(batch)
    };
    batches.map(watch).boxed()
}

/// Copies the columns that are slices of much larger buffers.
///
/// A grouping emits its result as slices of one huge batch. A sort counts the whole batch's memory once for each slice,
/// and so would spill while using far less than it may.
pub fn compact(batch: &RecordBatch) -> datafusion::error::Result<RecordBatch> {
    let compact = |column: &ArrayRef| -> ArrayRef {
        let copy = || make_array(copy_array_data(&column.to_data()));
        match column.data_type() {
            data_type if data_type.is_nested() => copy(),
            _ if column.get_buffer_memory_size() <= 2 * bytes_of(column) + SPARE_BYTES => Arc::clone(column),
            // Copy first, because `gc` reuses the buffer of views if every string is stored inline in its view.
            DataType::Utf8View => Arc::new(copy().as_string_view().gc()),
            _ => copy(),
        }
    };
    exec::batch_of(batch.schema_ref(), batch.columns().iter().map(compact).collect(), batch.num_rows())
}

#[cfg(test)]
mod tests {
    use arrow::array::{ListArray, StringViewArray, UInt32Array};
    use arrow::compute::take;
    use arrow::datatypes::Int64Type;

    use super::*;

    #[test]
    fn a_text_that_many_rows_share_counts_for_each_of_them() {
        let texts = StringViewArray::from(vec!["x".repeat(1000), "short".into()]);
        let repeated = take(&texts, &UInt32Array::from(vec![0, 0, 0, 1]), None).unwrap();
        assert_eq!((bytes_of(&repeated), widest(&repeated)), (3000 + 4 * VIEW_BYTES, 1000));
    }

    #[test]
    fn a_slice_of_lists_counts_only_its_own_items() {
        let lists = ListArray::from_iter_primitive::<Int64Type, _, _>([1000, 10, 2].map(|n| Some((0..n).map(Some))));
        let last_two = lists.slice(1, 2);
        assert_eq!((bytes_of(&last_two), longest(&last_two), widest(&last_two)), (12 * 8 + 2 * 4, 10, 80));
    }
}
