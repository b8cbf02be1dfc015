//! Merge: the union of streams of records that are each sorted by logseq and then by key.
//!
//! Several inputs may hold the same version of a record. The inputs are merged so that these duplicates are adjacent,
//! with the preferred one first, and only that one is kept.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::datatypes::{Schema, SchemaRef};
use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{QueryError, Result};
use backsight_store::Column;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use futures::StreamExt;
use itertools::Itertools;

use crate::plan::TieBreak;

pub(super) fn merge(inputs: Vec<Exec>, tie: TieBreak, output: &SchemaRef) -> Result<Exec> {
    let has = |schema: &Schema, column: &Column| schema.column_with_name(column.name()).is_some();
    let copies_differ = has(output, &Column::Depth) || has(output, &Column::NodeId);
    let keys: &[Column] = match tie {
        TieBreak::None => &[Column::Position],
        _ if !copies_differ => &[Column::Position],
        TieBreak::FirstInput => &[Column::Position, Column::Depth],
        TieBreak::LeastNode => &[Column::Position, Column::Depth, Column::NodeId],
    };
    let extra = keys.iter().filter(|key| !has(output, key)).map(|key| Arc::new(key.field()));
    let schema = Arc::new(Schema::new(output.fields().iter().cloned().chain(extra).collect_vec()));

    let nulls_last = SortOptions::new(false, false);
    let keys: Vec<_> = keys
        .iter()
        .map(|key| col(key.name(), &schema).map(|key| PhysicalSortExpr::new(key, nulls_last)))
        .try_collect()?;
    let ordering = LexOrdering::new(keys).ok_or_else(|| QueryError::Internal("a merge has no key".into()))?;
    let inputs = inputs.into_iter().map(|input| exec::select(input, &schema)).try_collect()?;
    let sorted = exec::merge_sorted(exec::side_by_side(inputs, Arc::clone(&schema)), ordering, None);
    Ok(exec::transform("Merge", sorted, schema, |batches| {
        let mut last = Vec::new();
        batches.map(move |batch| first_copies(&batch?, &mut last)).boxed()
    }))
}

/// Drops each row that is the same version of a record as the row before it, judged by the position column. `last`
/// carries the last row's value in that column from one batch to the next.
fn first_copies(batch: &RecordBatch, last: &mut Vec<u8>) -> datafusion::error::Result<RecordBatch> {
    let positions = batch[Column::Position.name()].as_binary::<i32>();
    let before = |row: usize| row.checked_sub(1).map_or(last.as_slice(), |before| positions.value(before));
    let is_first = BooleanBuffer::collect_bool(batch.num_rows(), |row| {
        let order = before(row).cmp(positions.value(row));
        assert!(order.is_le(), "the inputs of a merge are in canonical order");
        order.is_lt()
    });
    *last = before(batch.num_rows()).to_vec();
    Ok(filter_record_batch(batch, &BooleanArray::new(is_first, None))?)
}
