//! Limits the functions of which one call could exhaust a node's memory or time. A call cannot be interrupted.
//!
//! If the arguments decide the size of the result, as for `repeat` and `range`, that size is estimated and checked
//! first. If they decide the time, as for a regular expression, the function is [`sliced`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type, IntervalMonthDayNanoType, TimeUnit};
use backsight_runtime::memory::batch_size;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use itertools::Itertools;

use super::float::span_nanos;
use super::sliced;

/// The functions whose result can be far larger than their arguments.
const GROWING: [&str; 10] = [
    "lpad",
    "rpad",
    "repeat",
    "replace",
    "regexp_replace",
    "array_repeat",
    "array_resize",
    "array_to_string",
    "range",
    "generate_series",
];

/// The functions whose time grows with the product of their arguments' sizes.
const COSTLY: [&str; 8] = [
    "levenshtein",
    "regexp_count",
    "regexp_instr",
    "regexp_like",
    "regexp_match",
    "regexp_replace",
    "array_has_all",
    "array_has_any",
];

/// The most bytes that one call may produce for one batch of rows.
const MAX_BYTES: f64 = (1 << 30) as f64;

pub(super) fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    GROWING
        .into_iter()
        .chain(COSTLY)
        .unique()
        .try_for_each(|name| registry.register_udf(Arc::new(Bounded(registry.udf(name)?).into())).map(drop))
}

/// The most pairs of characters that `levenshtein` may compare for one row, which takes about a second.
const MAX_PAIRS: f64 = 5e8;

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bounded(Arc<ScalarUDF>);

/// Each value as a float, with times and intervals in microseconds and null as 0.
fn magnitudes(array: &ArrayRef) -> Result<Vec<f64>> {
    if let Some(intervals) = array.as_primitive_opt::<IntervalMonthDayNanoType>() {
        return Ok(intervals
            .iter()
            .map(|interval| interval.map_or(0.0, |interval| span_nanos(interval) as f64 / 1e3))
            .collect());
    }
    let numbers = match array.data_type().is_temporal() {
        true => cast(&cast(array, &DataType::Timestamp(TimeUnit::Microsecond, None))?, &DataType::Int64)?,
        false => Arc::clone(array),
    };
    Ok(cast(&numbers, &DataType::Float64)?
        .as_primitive::<Float64Type>()
        .iter()
        .map(Option::unwrap_or_default)
        .collect())
}

fn lengths(array: &ArrayRef) -> Result<Vec<f64>> {
    arrow::compute::kernels::length::length(array)
        .map_or_else(|_| Ok(vec![0.0; array.len()]), |lengths| magnitudes(&lengths))
}

impl Bounded {
    /// Refuses a row on which `levenshtein` would take too long.
    fn check_pairs(call: &ScalarFunctionArgs) -> Result<()> {
        let texts = ColumnarValue::values_to_arrays(&call.args)?;
        if lengths(&texts[0])?.into_iter().zip(lengths(&texts[1])?).any(|(one, other)| one * other > MAX_PAIRS) {
            return exec_err!("levenshtein() takes texts whose lengths multiply to at most {MAX_PAIRS}");
        }
        Ok(())
    }

    /// Fails if the call's result would be too large for one batch.
    fn check_size(&self, call: &ScalarFunctionArgs) -> Result<()> {
        let arguments = ColumnarValue::values_to_arrays(&call.args)?;
        let bytes = self.bytes(&arguments)?;
        // If every argument is a constant, there is one result. It is then copied into each row.
        let results = arguments.first().map_or(1, |argument| argument.len().max(1));
        if bytes <= MAX_BYTES || results > 1 {
            batch_size::check(bytes as usize / results, call.number_rows.max(1))?;
        }
        if bytes > MAX_BYTES {
            return exec_err!("{}() may make at most 1 GiB at a time", self.name());
        }
        Ok(())
    }

    /// Estimates the size of the call's result.
    fn bytes(&self, arguments: &[ArrayRef]) -> Result<f64> {
        let positive = |counts: Vec<f64>| counts.into_iter().map(|count| count.max(0.0)).sum::<f64>();
        let own_bytes = |row| arguments[0].slice(row, 1).to_data().get_slice_memory_size().unwrap_or(0) as f64;
        Ok(match (self.name(), arguments) {
            ("lpad" | "rpad", [_, length, ..]) => positive(magnitudes(length)?),
            ("array_resize", [_, length, ..]) => 16.0 * positive(magnitudes(length)?),
            ("repeat", [text, times]) => positive(
                lengths(text)?.into_iter().zip(magnitudes(times)?).map(|(length, times)| length * times).collect(),
            ),
            ("replace" | "regexp_replace" | "array_to_string", [whole, second, rest @ ..]) => {
                let (times, each) = match (self.name(), rest) {
                    ("array_to_string", _) => (lengths(whole)?, lengths(second)?),
                    ("replace", [with]) => (
                        lengths(whole)?
                            .into_iter()
                            .zip(lengths(second)?)
                            .map(|(text, old)| text / old.max(1.0))
                            .collect(),
                        lengths(with)?,
                    ),
                    (_, [with, ..]) => (lengths(whole)?, lengths(with)?),
                    _ => return Ok(0.0),
                };
                // These estimates are worst cases, which are rare. So check the largest row against the limit, and not
                // the sum of all rows.
                times.into_iter().zip(each).map(|(times, each)| times * each).fold(0.0, f64::max)
            }
            ("array_repeat", [_, times]) => positive(
                magnitudes(times)?.into_iter().enumerate().map(|(row, times)| own_bytes(row) * times).collect(),
            ),
            (_, [stop]) => 8.0 * positive(magnitudes(stop)?),
            (_, [start, stop, step @ ..]) => {
                let steps = step.first().map_or_else(|| Ok(vec![1.0; start.len()]), magnitudes)?;
                let spans = magnitudes(stop)?.into_iter().zip(magnitudes(start)?).map(|(stop, start)| stop - start);
                let rows = spans
                    .zip(steps)
                    .enumerate()
                    .filter(|(row, (_, step))| *step != 0.0 && start.is_valid(*row) && stop.is_valid(*row));
                8.0 * positive(rows.map(|(_, (span, step))| span / step).collect())
            }
            _ => 0.0,
        })
    }
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        self.0.return_field_from_args(call)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        match self.name() {
            "levenshtein" => Self::check_pairs(&call)?,
            name if GROWING.contains(&name) => self.check_size(&call)?,
            _ => {}
        }
        if COSTLY.contains(&self.name()) { sliced::invoke(&self.0, call) } else { self.0.invoke_with_args(call) }
    }
}
