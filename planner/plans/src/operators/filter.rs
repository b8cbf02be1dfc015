//! IndexFilter, and every other check of a [`Predicate`] on batches.
//!
//! Lists of values, logseq bounds and visibility are checked first, and `where` last.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Int64Type, SchemaRef};
use backsight_runtime::Result;
use backsight_runtime::exec::{self, Exec};
use backsight_store::Logseq;
use backsight_store::simd::Kernels;

use super::simd_filter::InListFilter;
use super::tombstone_shadow;
use crate::plan::Predicate;

pub(super) fn filter(input: Exec, predicate: &Predicate, kernels: Kernels, output: &SchemaRef) -> Result<Exec> {
    let check = checker(predicate, kernels, &input.schema())?;
    let select = exec::selector(&input.schema(), output)?;
    Ok(exec::map("Filter", input, Arc::clone(output), move |batch| select(&check(batch)?)))
}

/// Builds a function that filters a batch by `predicate`. The predicate's `where` expression is evaluated only on rows
/// that passed its other checks.
pub(super) fn checker(
    predicate: &Predicate,
    kernels: Kernels,
    input: &SchemaRef,
) -> Result<impl Fn(&RecordBatch) -> datafusion::error::Result<RecordBatch> + Send + Sync + use<>> {
    let lists = InListFilter::new(predicate, kernels);
    let visible_at = predicate.visible_at;
    let logseqs = predicate.has_logseq_bounds().then(|| predicate.logseqs.clone());
    let logseq_column = predicate.logseq_column;
    let condition = predicate.condition.as_ref().map(|condition| condition.compile(input)).transpose()?;
    Ok(move |batch: &RecordBatch| {
        let mut passing = lists.passing(batch);
        if let Some(wanted) = &logseqs {
            let logseqs = batch[logseq_column].as_primitive::<Int64Type>().values();
            passing = &passing
                & &BooleanBuffer::collect_bool(logseqs.len(), |row| wanted.contains(&Logseq(logseqs[row] as u64)));
        }
        if let Some(at) = visible_at {
            passing = &passing & &tombstone_shadow::visible(batch, at);
        }
        let batch = filter_record_batch(batch, &BooleanArray::new(passing, None))?;
        match &condition {
            Some(condition) if batch.num_rows() > 0 => {
                Ok(filter_record_batch(&batch, condition.evaluate(&batch)?.as_boolean())?)
            }
            _ => Ok(batch),
        }
    })
}
