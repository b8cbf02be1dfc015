//! Runs the window functions that need all of a partition before they can give its first row, such as
//! `sum(x) OVER (PARTITION BY k)`. Here a *partition* is the window's: the rows that have the same `PARTITION BY` keys.
//!
//! DataFusion's operator for these holds its whole input in memory. This module holds one partition at a time, and
//! spills it to disk if it is large. It then reads the partition twice: once to compute the results, and once to add
//! them to the rows.

use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, NullArray, RecordBatch};
use arrow::compute::{concat, concat_batches, partition};
use arrow::datatypes::SchemaRef;
use backsight_runtime::exec::{self, Batches};
use backsight_runtime::memory::{Buffer, BufferedBatch, batch_size};
use backsight_runtime::{RunMode, check_interrupt, check_room};
use datafusion::common::ScalarValue;
use datafusion::common::utils::get_row_at_idx;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Accumulator;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::window::PlainAggregateWindowExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::windows::{WindowAggExec, WindowExpr};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

pub(super) fn execute(operator: &WindowAggExec, partition: usize, context: Arc<TaskContext>) -> Result<Batches> {
    let reader = Reader {
        calls: Arc::new(Calls::new(operator)),
        buffer: Buffer::new(operator.input().schema(), &context),
        input: operator.input().execute(partition, context)?.boxed(),
        open: Vec::new(),
        open_key: Vec::new(),
    };
    let next = |mut reader: Reader| async move { Result::<_>::Ok(reader.next().await?.map(|rows| (rows, reader))) };
    Ok(stream::try_unfold(reader, next).try_flatten().boxed())
}

/// Splits an input that is sorted by its partition keys into partitions.
struct Reader {
    calls: Arc<Calls>,
    input: Batches,
    buffer: Buffer,
    /// The rows read so far of the *open* partition: the latest one, which the next batch may continue.
    open: Vec<BufferedBatch>,
    open_key: Vec<ScalarValue>,
}

impl Reader {
    /// Reads one batch, and returns the result rows of the partitions that it completes.
    async fn next(&mut self) -> Result<Option<Batches>> {
        let Some(batch) = self.input.try_next().await? else {
            return Ok((!self.open.is_empty()).then(|| self.close()));
        };
        let rows = batch.num_rows();
        let keys = self.calls.all[0].partition_by().iter().map(|key| key.evaluate(&batch)?.into_array(rows));
        let keys: Vec<_> = keys.try_collect()?;
        let mut ranges =
            if keys.is_empty() { Vec::from_iter((rows > 0).then_some(0..rows)) } else { partition(&keys)?.ranges() };
        let Some(last) = ranges.pop() else { return Ok(Some(stream::empty().boxed())) };

        let mut completed = Vec::new();
        let continues = !self.open.is_empty() && get_row_at_idx(&keys, 0)? == self.open_key;
        if continues && !ranges.is_empty() {
            self.open.push(self.buffer.keep(batch.slice(0, ranges.remove(0).end))?);
        }
        if !self.open.is_empty() && (!continues || last.start > 0) {
            completed.push(self.close());
        }
        if !ranges.is_empty() {
            completed.push(stream::iter([self.calls.of_small_partitions(&batch, &ranges)]).boxed());
        }
        self.open.push(self.buffer.keep(batch.slice(last.start, last.len()))?);
        self.open_key = get_row_at_idx(&keys, last.start)?;
        Ok(Some(stream::iter(completed).flatten().boxed()))
    }

    /// Ends the open partition, and returns its rows with the window functions' results appended.
    fn close(&mut self) -> Batches {
        let pieces = take(&mut self.open);
        let calls = Arc::clone(&self.calls);
        let rows = async move {
            let mut evaluation = calls.begin()?;
            for piece in &pieces {
                check_interrupt()?;
                evaluation.add(&piece.read().await?)?;
            }
            let results = evaluation.finish()?;
            let mut sent = 0;
            let with_results = move |batch: Result<RecordBatch>| {
                let batch = batch?;
                let rows = sent..sent + batch.num_rows();
                sent = rows.end;
                calls.append(&batch, results.iter().map(|results| results.of_rows(rows.clone())).try_collect()?)
            };
            Result::<_>::Ok(stream::iter(pieces).then(|piece| async move { piece.read().await }).map(with_results))
        };
        stream::once(rows).try_flatten().boxed()
    }
}

/// The window functions of one operator.
struct Calls {
    all: Vec<Arc<dyn WindowExpr>>,
    /// The input's columns that are used by the calls that are not [`whole_aggregate`]s.
    held_columns: Vec<usize>,
    has_other_calls: bool,
    schema: SchemaRef,
}

/// Returns the call's aggregate function if the call's frame is the whole partition. Such a call has one result for all
/// the rows, so it can be computed without keeping them in memory.
fn whole_aggregate(call: &Arc<dyn WindowExpr>) -> Option<&AggregateFunctionExpr> {
    let frame = call.get_window_frame();
    let aggregate = call.as_any().downcast_ref::<PlainAggregateWindowExpr>()?.get_aggregate_expr();
    (frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded()).then_some(aggregate)
}

impl Calls {
    fn new(operator: &WindowAggExec) -> Self {
        let all = operator.window_expr().to_vec();
        let others = all.iter().filter(|call| whole_aggregate(call).is_none()).collect_vec();
        let keys = others.iter().flat_map(|call| call.order_by()).map(|key| Arc::clone(&key.expr));
        let used = others.iter().flat_map(|call| call.expressions()).chain(keys);
        let held_columns = used.flat_map(|expr| collect_columns(&expr)).map(|column| column.index()).collect();
        Self { has_other_calls: !others.is_empty(), held_columns, schema: operator.schema(), all }
    }

    fn begin(&self) -> Result<Evaluation<'_>> {
        let accumulator = |call| whole_aggregate(call).map(AggregateFunctionExpr::create_accumulator).transpose();
        Ok(Evaluation { calls: self, accumulators: self.all.iter().map(accumulator).try_collect()?, held: Vec::new() })
    }

    /// The result rows of some adjacent partitions that lie wholly within one batch.
    fn of_small_partitions(&self, batch: &RecordBatch, ranges: &[Range<usize>]) -> Result<RecordBatch> {
        let column = |call: &Arc<dyn WindowExpr>| {
            let of_partition = |range: &Range<usize>| {
                let rows = batch.slice(range.start, range.len());
                let Some(aggregate) = whole_aggregate(call) else { return call.evaluate(&rows) };
                let mut accumulator = aggregate.create_accumulator()?;
                accumulator.update_batch(&call.evaluate_args(&rows)?)?;
                Results::same_for_all(accumulator.evaluate()?)?.of_rows(range.clone())
            };
            let pieces: Vec<_> = ranges.iter().map(of_partition).try_collect()?;
            Result::<_>::Ok(concat(&pieces.iter().map(AsRef::as_ref).collect_vec())?)
        };
        let rows = batch.slice(ranges[0].start, ranges.iter().map(Range::len).sum());
        self.append(&rows, self.all.iter().map(column).try_collect()?)
    }

    fn append(&self, batch: &RecordBatch, results: Vec<ArrayRef>) -> Result<RecordBatch> {
        exec::batch_of(&self.schema, batch.columns().iter().cloned().chain(results).collect(), batch.num_rows())
    }
}

/// The first pass over a partition.
struct Evaluation<'a> {
    calls: &'a Calls,
    /// An accumulator for each call that is a [`whole_aggregate`].
    accumulators: Vec<Option<Box<dyn Accumulator>>>,
    /// The partition's rows, kept in memory for the calls that have no accumulator. Columns that those calls do not use
    /// are replaced with nulls.
    held: Vec<RecordBatch>,
}

impl Evaluation<'_> {
    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        for (call, accumulator) in self.calls.all.iter().zip(&mut self.accumulators) {
            if let Some(accumulator) = accumulator {
                accumulator.update_batch(&call.evaluate_args(batch)?)?;
            }
        }
        if self.calls.has_other_calls {
            // The range below adds one extra column of nulls, so that the batch has a row count even if the input has
            // no columns.
            let column = |at: usize| match self.calls.held_columns.contains(&at) {
                true => ("", Arc::clone(batch.column(at)), true),
                false => ("", Arc::new(NullArray::new(batch.num_rows())) as ArrayRef, true),
            };
            let narrowed = RecordBatch::try_from_iter_with_nullable((0..=batch.num_columns()).map(column))?;
            self.held.push(batch_size::compact(&narrowed)?);
        }
        Ok(())
    }

    fn finish(self) -> Result<Vec<Results>> {
        // Estimate the memory needed: the rows are copied into one batch, and DataFusion then makes a `ScalarValue` for
        // each row's result.
        let bytes =
            |batch: &RecordBatch| 2 * batch_size::bytes_of_batch(batch) + batch.num_rows() * size_of::<ScalarValue>();
        check_room(self.held.iter().map(bytes).sum())?;
        let rows = self.held.first().map(|first| concat_batches(first.schema_ref(), &self.held)).transpose()?;
        drop(self.held);
        let results =
            |(call, accumulator): (&Arc<dyn WindowExpr>, Option<Box<dyn Accumulator>>)| match (accumulator, &rows) {
                (Some(mut accumulator), _) => Results::same_for_all(accumulator.evaluate()?),
                (None, Some(rows)) => call.evaluate(rows).map(Results::ForEachRow),
                (None, None) => datafusion::common::internal_err!("a window's partition has no rows"),
            };
        self.calls.all.iter().zip(self.accumulators).map(results).collect()
    }
}

/// What one call gives for the rows of a partition.
enum Results {
    SameForAll(ScalarValue),
    ForEachRow(ArrayRef),
}

impl Results {
    fn same_for_all(value: ScalarValue) -> Result<Self> {
        batch_size::check(value.size() - size_of_val(&value), RunMode::current().batch_rows)?;
        Ok(Self::SameForAll(value))
    }

    fn of_rows(&self, rows: Range<usize>) -> Result<ArrayRef> {
        match self {
            Self::SameForAll(value) => value.to_array_of_size(rows.len()),
            Self::ForEachRow(values) => Ok(values.slice(rows.start, rows.len())),
        }
    }
}
