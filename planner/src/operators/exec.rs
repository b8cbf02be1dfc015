//! The one `ExecutionPlan` that Backsight's own operators are, and the DataFusion operators that gather partitions.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::SortOptions;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    SendableRecordBatchStream,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future};

use crate::plan::OrderKey;

pub(crate) type Exec = Arc<dyn ExecutionPlan>;
pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

type Open = dyn Fn(usize, &Arc<TaskContext>) -> Result<Batches> + Send + Sync;

/// An operator that is a function from a partition to its batches.
///
/// It shows DataFusion no children. Steps are placed and pruned before they get here, so no optimizer needs them, and
/// anything that walked a DAG's children would unfold it into a tree.
struct Operator {
    name: &'static str,
    properties: Arc<PlanProperties>,
    open: Box<Open>,
}

pub(crate) fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (columns, partitioning) = (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    Arc::new(PlanProperties::new(columns, partitioning, EmissionType::Incremental, Boundedness::Bounded))
}

/// An operator with no partitions gets one that is empty, since DataFusion's own need at least one.
pub(crate) fn source(
    name: &'static str,
    schema: SchemaRef,
    partitions: usize,
    open: impl Fn(usize, &Arc<TaskContext>) -> Result<Batches> + Send + Sync + 'static,
) -> Exec {
    let open: Box<Open> =
        if partitions == 0 { Box::new(|_, _| Ok(futures::stream::empty().boxed())) } else { Box::new(open) };
    Arc::new(Operator { name, properties: properties(schema, partitions.max(1)), open })
}

/// Applies a function to each partition of `input`.
pub(crate) fn transform(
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
pub(crate) fn map(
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

/// The columns of `input` that have the names of those in `schema`.
pub(crate) fn select(input: Exec, schema: &SchemaRef) -> Result<Exec> {
    if input.schema() == *schema {
        return Ok(input);
    }
    let select = selector(&input.schema(), schema)?;
    Ok(map("Select", input, Arc::clone(schema), select))
}

pub(crate) fn selector(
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
pub(crate) fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

pub(crate) fn partitions(exec: &Exec) -> usize {
    exec.output_partitioning().partition_count()
}

pub(crate) fn ordering(order: &[OrderKey], schema: &Schema) -> Result<Option<LexOrdering>> {
    let key = |key: &OrderKey| {
        Ok(PhysicalSortExpr::new(col(&key.column, schema)?, SortOptions::new(key.descending, !key.descending)))
    };
    Ok(LexOrdering::new(order.iter().map(key).collect::<Result<Vec<_>>>()?))
}

/// All partitions as one, each computed on a task of its own: merged by `order`, or with none as they come.
pub(crate) fn gather(input: Exec, order: &[OrderKey], fetch: Option<usize>) -> Result<Exec> {
    if partitions(&input) == 1 {
        return Ok(input);
    }
    Ok(match ordering(order, &input.schema())? {
        Some(ordering) => merge_sorted(input, ordering, fetch),
        None => Arc::new(CoalescePartitionsExec::new(input)),
    })
}

/// Equal rows come in the order of their partitions.
pub(crate) fn merge_sorted(input: Exec, ordering: LexOrdering, fetch: Option<usize>) -> Exec {
    Arc::new(SortPreservingMergeExec::new(ordering, input).with_round_robin_repartition(false).with_fetch(fetch))
}

/// The partitions of all `inputs`, which have one schema, side by side.
pub(crate) fn side_by_side(inputs: Vec<Exec>, schema: SchemaRef) -> Exec {
    let parts: Vec<_> =
        inputs.iter().flat_map(|input| (0..partitions(input)).map(|at| (Arc::clone(input), at))).collect();
    source("Union", schema, parts.len(), move |at, context| {
        Ok(parts[at].0.execute(parts[at].1, Arc::clone(context))?.boxed())
    })
}

impl ExecutionPlan for Operator {
    fn name(&self) -> &str {
        self.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Exec> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Exec>) -> Result<Exec> {
        Ok(self)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = (self.open)(partition, &context)?;
        // DataFusion's own way of yielding takes from the task's budget before it polls its input, so a chain of more
        // operators than the budget has units would never reach its scan.
        let batches = batches.then(async |batch| {
            tokio::task::consume_budget().await;
            batch
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.fuse())))
    }
}

impl DisplayAs for Operator {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}
