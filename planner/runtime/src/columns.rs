//! Builds a record batch from a slice of items, one column at a time.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::error::ArrowError;

/// A column with a number for each item. It is signed, like every integer in a result.
pub fn numbers<T>(items: &[T], value: impl Fn(&T) -> u64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(items.iter().map(|item| value(item).cast_signed())))
}

/// A batch of named columns. Each is nullable, like every column in a result.
pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> Result<RecordBatch, ArrowError> {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true)))
}
