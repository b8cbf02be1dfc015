//! Calls a costly function on a few rows at a time, so that the query can be stopped between the calls.
//!
//! A regular expression or an edit distance can take minutes on one batch of long texts, and usually takes under a
//! millisecond. Only trying it tells which. So the first slice of a batch is small, and its time decides the size of the
//! next.

use std::time::{Duration, Instant};

use arrow::compute::concat;
use backsight_runtime::check_interrupt;
use backsight_runtime::memory::batch_size::bytes_of;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};
use itertools::Itertools;

/// The size of the arguments in the first slice.
const FIRST_SLICE_BYTES: usize = 8 << 10;

/// How long a slice should take.
const SLICE_TIME: Duration = Duration::from_millis(20);

/// A slice has at most this many times the rows of the one before, in case the later rows are costlier.
const MAX_GROWTH: f64 = 64.0;

pub(super) fn invoke(function: &ScalarUDF, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    let bytes = |argument: &ColumnarValue| match argument {
        ColumnarValue::Array(values) => bytes_of(values),
        ColumnarValue::Scalar(_) => 0,
    };
    let bytes: usize = call.args.iter().map(bytes).sum();
    let mut rows = call.number_rows.div_ceil(bytes.div_ceil(FIRST_SLICE_BYTES).max(1));
    if rows == call.number_rows {
        check_interrupt()?;
        return function.invoke_with_args(call);
    }
    let mut results = Vec::new();
    let mut done = 0;
    let mut quickest = Duration::MAX;
    while done < call.number_rows {
        check_interrupt()?;
        rows = rows.clamp(1, call.number_rows - done);
        let began = Instant::now();
        results.push(function.invoke_with_args(slice(&call, done, rows))?.into_array(rows)?);
        let took = began.elapsed();
        done += rows;
        // Each call may have a fixed cost, such as compiling a pattern. Keep that a small part of a slice's time.
        quickest = quickest.min(took);
        let growth = SLICE_TIME.max(4 * quickest).div_duration_f64(took);
        rows = (rows as f64 * growth.min(MAX_GROWTH)) as usize;
    }
    Ok(ColumnarValue::Array(concat(&results.iter().map(AsRef::as_ref).collect_vec())?))
}

fn slice(call: &ScalarFunctionArgs, first: usize, rows: usize) -> ScalarFunctionArgs {
    let slice = |argument: &ColumnarValue| match argument {
        ColumnarValue::Array(values) => ColumnarValue::Array(values.slice(first, rows)),
        constant => constant.clone(),
    };
    ScalarFunctionArgs { args: call.args.iter().map(slice).collect(), number_rows: rows, ..call.clone() }
}
