//! Builds operators out of functions on streams of batches, and gathers partitions into one.
//!
//! A *partition* is one of the streams that a DataFusion operator produces in parallel.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, ready};

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::SortOptions;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future, stream};

use crate::supervisor::{has_used_time_slice, note_progress};
use crate::{Leaf, LeafExec, QueryError, RunMode, check_interrupt};

/// Any DataFusion operator.
pub type Exec = Arc<dyn ExecutionPlan>;

/// The rows of one partition.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// A column that rows are sorted by. Null is the least value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderKey {
    /// The column's name.
    pub column: String,
    /// Whether the greatest value comes first.
    pub descending: bool,
}

impl OrderKey {
    /// The order of records: by logseq, and then by key.
    pub fn canonical() -> Vec<Self> {
        vec![Self { column: backsight_store::Column::Position.name().to_owned(), descending: false }]
    }
}

/// Puts the stream of batches from one operator to the next under the current [`Supervisor`](crate::Supervisor).
///
/// For each batch, this checks whether the query must stop, and yields if the task has used its time slice. It cuts
/// batches to the size that the [`RunMode`] asks for, drops empty ones, and turns a panic into an error. The input is
/// dropped as soon as it ends, which frees its memory.
pub fn supervised(input: Batches) -> Batches {
    let mut input = Some(input);
    let mut rest: Option<RecordBatch> = None;
    let batches = stream::poll_fn(move |context| {
        let Some(batches) = &mut input else { return Poll::Ready(None) };
        if has_used_time_slice() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let next = match (check_interrupt(), rest.take()) {
            (Err(stop), _) => Some(Err(stop.into())),
            (_, Some(rest)) => Some(Ok(rest)),
            _ => ready!(catch_unwind(AssertUnwindSafe(|| batches.poll_next_unpin(context))).unwrap_or_else(|_| {
                Poll::Ready(Some(Err(
                    QueryError::Internal("the query hit a bug; the node's log says where".into()).into()
                )))
            })),
        };
        let Some(Ok(batch)) = next else {
            input = None;
            return Poll::Ready(next.map(|failed| failed.map_err(without_second_chance)));
        };
        note_progress();
        let most = RunMode::current().batch_rows;
        if most == RunMode::FASTEST.batch_rows || batch.num_rows() <= most {
            return Poll::Ready(Some(Ok(batch)));
        }
        rest = Some(batch.slice(most, batch.num_rows() - most));
        Poll::Ready(Some(Ok(batch.slice(0, most))))
    });
    batches.try_filter(|batch| future::ready(batch.num_rows() > 0)).boxed()
}

/// Converts DataFusion's `ResourcesExhausted` to a `QueryError`. An operator above, such as a nested-loop join, would
/// otherwise react to it by running its input again.
fn without_second_chance(error: DataFusionError) -> DataFusionError {
    match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => QueryError::from(error).into(),
        _ => error,
    }
}

type Open = dyn Fn(usize, &Arc<TaskContext>) -> Result<Batches> + Send + Sync;

/// An operator defined by a function, `open`, that takes a partition's number and returns that partition's batches.
///
/// It reports no children to DataFusion, even if `open` runs other operators. An execution plan's steps are already
/// optimized, and they form a DAG, which DataFusion would unfold into a tree if it could see the children.
struct Operator {
    name: &'static str,
    open: Box<Open>,
}

impl Leaf for Operator {
    fn name(&self) -> &'static str {
        self.name
    }

    fn open(&self, partition: usize, context: &Arc<TaskContext>) -> Result<Batches> {
        (self.open)(partition, context)
    }
}

/// An operator whose partitions are started by `open`.
///
/// If `partitions` is 0 the operator gets one empty partition, since DataFusion's operators need at least one.
pub fn source(
    name: &'static str,
    schema: SchemaRef,
    partitions: usize,
    open: impl Fn(usize, &Arc<TaskContext>) -> Result<Batches> + Send + Sync + 'static,
) -> Exec {
    let open: Box<Open> = if partitions == 0 { Box::new(|_, _| Ok(stream::empty().boxed())) } else { Box::new(open) };
    Arc::new(LeafExec::new(Operator { name, open }, schema, partitions))
}

/// Applies a function to each partition of `input`.
pub fn transform(
    name: &'static str,
    input: Exec,
    schema: SchemaRef,
    apply: impl Fn(Batches) -> Batches + Send + Sync + 'static,
) -> Exec {
    source(name, schema, partitions(&input), move |partition, context| {
        Ok(apply(input.execute(partition, Arc::clone(context))?.boxed()))
    })
}

/// Applies a function to each batch of `input`, and drops those that come out empty.
pub fn map(
    name: &'static str,
    input: Exec,
    schema: SchemaRef,
    apply: impl Fn(&RecordBatch) -> Result<RecordBatch> + Send + Sync + 'static,
) -> Exec {
    let apply = Arc::new(apply);
    transform(name, input, schema, move |batches| {
        let apply = Arc::clone(&apply);
        batches.map(move |batch| apply(&batch?)).try_filter(|batch| future::ready(batch.num_rows() > 0)).boxed()
    })
}

/// Projects `input` onto the columns of `schema`, matched by name.
pub fn select(input: Exec, schema: &SchemaRef) -> Result<Exec> {
    if input.schema() == *schema {
        return Ok(input);
    }
    let select = selector(&input.schema(), schema)?;
    Ok(map("Select", input, Arc::clone(schema), select))
}

/// Builds a function that projects one batch onto the columns of `schema`, matched by name, as [`select`] does for an
/// operator.
pub fn selector(
    input: &Schema,
    schema: &SchemaRef,
) -> Result<impl Fn(&RecordBatch) -> Result<RecordBatch> + Send + Sync + use<>> {
    let positions = schema.fields().iter().map(|field| input.index_of(field.name())).collect::<Result<Vec<_>, _>>()?;
    let schema = Arc::clone(schema);
    Ok(move |batch: &RecordBatch| {
        batch_of(&schema, positions.iter().map(|at| Arc::clone(batch.column(*at))).collect(), batch.num_rows())
    })
}

/// A batch that keeps its count of rows even with no columns.
pub fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

/// How many partitions an operator has.
pub fn partitions(exec: &Exec) -> usize {
    exec.output_partitioning().partition_count()
}

/// An order in DataFusion's terms, or `None` if it has no keys.
pub fn ordering(order: &[OrderKey], schema: &Schema) -> Result<Option<LexOrdering>> {
    let key = |key: &OrderKey| {
        Ok(PhysicalSortExpr::new(col(&key.column, schema)?, SortOptions::new(key.descending, !key.descending)))
    };
    Ok(LexOrdering::new(order.iter().map(key).collect::<Result<Vec<_>>>()?))
}

/// Combines all partitions into one, computing each on its own task. Rows are merged by `order`, or come in any order
/// if `order` is empty.
pub fn gather(input: Exec, order: &[OrderKey], fetch: Option<usize>) -> Result<Exec> {
    if partitions(&input) == 1 {
        return Ok(input);
    }
    Ok(match ordering(order, &input.schema())? {
        Some(ordering) => merge_sorted(input, ordering, fetch),
        None => Arc::new(CoalescePartitionsExec::new(input)),
    })
}

/// Merges sorted partitions, up to `fetch` rows. Equal rows come in the order of their partitions.
pub fn merge_sorted(input: Exec, ordering: LexOrdering, fetch: Option<usize>) -> Exec {
    Arc::new(SortPreservingMergeExec::new(ordering, input).with_round_robin_repartition(false).with_fetch(fetch))
}

/// Combines `inputs` into one operator whose partitions are all the inputs' partitions, unmerged. The inputs must all
/// have `schema`.
pub fn side_by_side(inputs: Vec<Exec>, schema: SchemaRef) -> Exec {
    let parts: Vec<_> =
        inputs.iter().flat_map(|input| (0..partitions(input)).map(|at| (Arc::clone(input), at))).collect();
    source("Union", schema, parts.len(), move |at, context| {
        Ok(parts[at].0.execute(parts[at].1, Arc::clone(context))?.boxed())
    })
}
