//! Tests against a mock service, in this process and over loopback.

mod calls;
mod load;
mod mock;
mod query;

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};

fn numbers(values: std::ops::Range<i64>) -> RecordBatch {
    RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from_iter_values(values)) as ArrayRef)]).unwrap()
}
