//! Aggregation, in two phases: each shard's rows become partial states, and only those go to the coordinator.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::nullif;
use arrow::row::{OwnedRow, RowConverter, SortField};
use backsight_runtime::Result;
use backsight_runtime::exec::{self, Exec};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use futures::StreamExt;
use itertools::Itertools;

use crate::plan::{Aggregation, OrderKey};

pub(super) fn partial(input: Exec, aggregation: &Aggregation) -> Result<Exec> {
    let mode = if aggregation.takes_states { AggregateMode::PartialReduce } else { AggregateMode::Partial };
    phase(mode, input, aggregation)
}

pub(super) fn combine(partials: Exec, aggregation: &Aggregation) -> Result<Exec> {
    phase(AggregateMode::Final, exec::gather(partials, &[], None)?, aggregation)
}

/// Runs [`Action::NullRepeats`](crate::plan::Action::NullRepeats) on partitions that are each sorted by `order`.
pub(super) fn null_repeats(input: Exec, order: &[OrderKey]) -> Result<Exec> {
    let schema = input.schema();
    let keys: Vec<_> = order.iter().map(|key| schema.index_of(&key.column)).try_collect()?;
    let fields = keys.iter().map(|at| SortField::new(schema.field(*at).data_type().clone()));
    let converter = Arc::new(RowConverter::new(fields.collect())?);
    Ok(exec::transform("NullRepeats", exec::gather(input, order, None)?, schema, move |batches| {
        let (keys, converter) = (keys.clone(), Arc::clone(&converter));
        let mut last: Option<OwnedRow> = None;
        let rewrite = move |batch: datafusion::error::Result<RecordBatch>| {
            let batch = batch?;
            let rows = converter.convert_columns(batch.project(&keys)?.columns())?;
            let before = |at: usize| at.checked_sub(1).map(|at| rows.row(at)).or(last.as_ref().map(OwnedRow::row));
            let repeats = BooleanBuffer::collect_bool(rows.num_rows(), |at| before(at) == Some(rows.row(at)));
            last = before(rows.num_rows()).map(|row| row.owned());
            let mut columns = batch.columns().to_vec();
            let value = &mut columns[keys[keys.len() - 1]];
            *value = nullif(value, &BooleanArray::new(repeats, None))?;
            exec::batch_of(batch.schema_ref(), columns, batch.num_rows())
        };
        batches.map(rewrite).boxed()
    }))
}

fn phase(mode: AggregateMode, input: Exec, aggregation: &Aggregation) -> Result<Exec> {
    let Aggregation { input: arguments, groups, functions, .. } = aggregation;
    let group =
        |at: usize| (Arc::new(Column::new(arguments.field(at).name(), at)) as _, arguments.field(at).name().clone());
    let groups = PhysicalGroupBy::new_single((0..*groups).map(group).collect());
    let filters = vec![None; functions.len()];
    Ok(Arc::new(AggregateExec::try_new(mode, groups, functions.clone(), filters, input, Arc::clone(arguments))?))
}
