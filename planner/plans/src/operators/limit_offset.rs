//! The LimitOffset operator. Its sort is stable, because ties are broken by the columns that the input is ordered by.

use std::sync::Arc;

use backsight_runtime::Result;
use backsight_runtime::exec::{self, Exec};
use backsight_runtime::memory::batch_size;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::plan::OrderKey;

/// Sorts each partition, spilling if it must.
pub(super) fn sort(input: Exec, order: &[OrderKey], fetch: Option<usize>) -> Result<Exec> {
    let Some(ordering) = exec::ordering(order, &input.schema())? else { return Ok(input) };
    let input = exec::map("Compact", Arc::clone(&input), input.schema(), batch_size::compact);
    Ok(Arc::new(SortExec::new(ordering, input).with_preserve_partitioning(true).with_fetch(fetch)))
}

pub(super) fn head(input: Exec, order: &[OrderKey], rows: usize) -> Result<Exec> {
    limit(Arc::new(LocalLimitExec::new(input, rows)), order, 0, Some(rows))
}

pub(super) fn limit(input: Exec, order: &[OrderKey], offset: usize, limit: Option<usize>) -> Result<Exec> {
    let gathered = exec::gather(input, order, limit.map(|limit| (offset + limit).max(1)))?;
    Ok(Arc::new(GlobalLimitExec::new(gathered, offset, limit)))
}
