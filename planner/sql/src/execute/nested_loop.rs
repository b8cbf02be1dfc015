//! Runs a join that has no equal keys out of core, as a *block nested loop*.
//!
//! DataFusion holds the whole left side in memory, and streams the right side past it. This module cuts one side into
//! *blocks* that fit, and runs DataFusion's operator once for each block. The other side is read again each time, from
//! a buffer that can spill.
//!
//! The side that is cut is the one whose rows an outer, semi or anti join keeps. Each such row then meets the whole of
//! the other side within one run, which is all that is needed to tell whether it has a match. A full join keeps both
//! sides, and so is not run here.

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use backsight_runtime::QueryError;
use backsight_runtime::exec::{self, Batches, Exec};
use backsight_runtime::memory::{Buffer, BufferedBatch, batch_size};
use datafusion::common::{JoinType, internal_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::joins::{CrossJoinExec, NestedLoopJoinExec};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt, stream};

/// One join, and the state that its partitions share.
pub(super) struct BlockJoin {
    operator: Exec,
    cuts_left: bool,
    left: OnceLock<Reading>,
    right: OnceLock<Reading>,
}

/// The reading of a side. Whichever partition polls it makes progress for all.
type Reading = Shared<BoxFuture<'static, Result<Arc<Side>, QueryError>>>;

/// All the rows of one input.
struct Side {
    batches: Vec<BufferedBatch>,
    bytes: usize,
}

impl Side {
    async fn read(input: Exec, context: Arc<TaskContext>) -> Result<Arc<Self>> {
        let buffer = Buffer::new(input.schema(), &context);
        let mut rows = exec::gather(input, &[], None)?.execute(0, context)?;
        let mut side = Self { batches: Vec::new(), bytes: 0 };
        while let Some(batch) = rows.try_next().await? {
            side.bytes += batch_size::bytes_of_batch(&batch);
            side.batches.push(buffer.keep(batch_size::compact(&batch)?)?);
        }
        Ok(Arc::new(side))
    }

    /// Every `step`th batch, from the one at `first`.
    fn replay(self: &Arc<Self>, first: usize, step: usize) -> Batches {
        let side = Arc::clone(self);
        let read = move |at: usize| {
            let side = Arc::clone(&side);
            async move { side.batches[at].read().await }
        };
        stream::iter((first..self.batches.len()).step_by(step)).then(read).boxed()
    }
}

impl BlockJoin {
    /// Returns `None` unless `operator` is a join that can be run in blocks.
    pub(super) fn of(operator: &Exec) -> Option<Arc<Self>> {
        use JoinType::*;
        let cuts_left = match operator.downcast_ref::<NestedLoopJoinExec>().map(NestedLoopJoinExec::join_type) {
            Some(Left | LeftSemi | LeftAnti) => true,
            Some(Inner | Right | RightSemi | RightAnti) => false,
            None if operator.is::<CrossJoinExec>() => false,
            _ => return None,
        };
        Some(Arc::new(Self {
            operator: Arc::clone(operator),
            cuts_left,
            left: OnceLock::new(),
            right: OnceLock::new(),
        }))
    }

    pub(super) fn execute(self: &Arc<Self>, partition: usize, context: Arc<TaskContext>) -> Batches {
        Arc::clone(self).start(partition, context).try_flatten_stream().boxed()
    }

    async fn start(self: Arc<Self>, partition: usize, context: Arc<TaskContext>) -> Result<Batches> {
        let [left_input, right_input] = [0, 1].map(|at| Arc::clone(self.operator.children()[at]));
        let left = read_once(&self.left, &left_input, &context).await?;
        if self.cuts_left {
            // Each partition takes some of the left rows, and joins them to all the right rows.
            let right = replayed(read_once(&self.right, &right_input, &context).await?, &right_input);
            let own_rows = left.replay(partition, exec::partitions(&self.operator));
            let join = move |block| self.with_inputs(held(block, &left_input), Arc::clone(&right));
            return Ok(for_each_block(own_rows, context, join));
        }
        // Each partition joins its own right rows, since the operators above may rely on how those are partitioned.
        let is_one_block = left.bytes <= batch_size::target_bytes();
        let left = replayed(left, &left_input);
        if is_one_block {
            let right = exec::source("Partition", right_input.schema(), 1, move |_, context| {
                Ok(right_input.execute(partition, Arc::clone(context))?.boxed())
            });
            return Ok(self.with_inputs(left, right)?.execute(0, context)?.boxed());
        }
        let own_rows = right_input.execute(partition, Arc::clone(&context))?.boxed();
        let join = move |block| swapped(&self.with_inputs(Arc::clone(&left), held(block, &right_input))?);
        Ok(for_each_block(own_rows, context, join))
    }

    fn with_inputs(&self, left: Exec, right: Exec) -> Result<Exec> {
        let options = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
        Arc::clone(&self.operator).replace_children(vec![left, right], options)
    }
}

fn read_once(reading: &OnceLock<Reading>, input: &Exec, context: &Arc<TaskContext>) -> Reading {
    reading.get_or_init(|| Side::read(Arc::clone(input), Arc::clone(context)).err_into().boxed().shared()).clone()
}

/// An operator that gives all the rows that were read from `input`.
fn replayed(side: Arc<Side>, input: &Exec) -> Exec {
    exec::source("Replay", input.schema(), 1, move |_, _| Ok(side.replay(0, 1)))
}

/// An operator that gives one block of the rows of `input`.
fn held(block: Vec<RecordBatch>, input: &Exec) -> Exec {
    exec::source("Block", input.schema(), 1, move |_, _| Ok(stream::iter(block.clone()).map(Ok).boxed()))
}

/// The same join, made to hold its right side in memory and not its left.
fn swapped(join: &Exec) -> Result<Exec> {
    match (join.downcast_ref::<NestedLoopJoinExec>(), join.downcast_ref::<CrossJoinExec>()) {
        (Some(join), _) => join.swap_inputs(),
        (_, Some(join)) => join.swap_inputs(),
        _ => internal_err!("{} is not a join without keys", join.name()),
    }
}

/// Cuts `rows` into blocks, and runs the operator that `join` makes for each.
fn for_each_block(
    rows: Batches,
    context: Arc<TaskContext>,
    join: impl Fn(Vec<RecordBatch>) -> Result<Exec> + Send + 'static,
) -> Batches {
    blocks(rows).map(move |block| join(block?)?.execute(0, Arc::clone(&context))).try_flatten().boxed()
}

fn blocks(rows: Batches) -> impl Stream<Item = Result<Vec<RecordBatch>>> {
    stream::try_unfold(rows.fuse(), async |mut rows| {
        let mut block = Vec::new();
        let mut bytes = 0;
        while bytes < batch_size::target_bytes()
            && let Some(batch) = rows.try_next().await?
        {
            bytes += batch_size::bytes_of_batch(&batch);
            block.push(batch_size::compact(&batch)?);
        }
        Ok((!block.is_empty()).then_some((block, rows)))
    })
}
