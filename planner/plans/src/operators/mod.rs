//! *Lowers* steps, which means converting them to DataFusion operators. Each of a plan's operators has a module here.
//!
//! On each node a step has a partition for each shard, so the shards run in parallel until a step gathers them.

mod aggregation;
mod filter;
pub(crate) mod fragment;
mod limit_offset;
mod merge;
mod projection;
pub(crate) mod segment_scan;
mod shard_dispatch;
mod shared;
mod simd_filter;
mod table_scan;
mod tombstone_shadow;
pub(crate) mod traversal;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{Ownership, QueryError, Resources, Result, RunMode, StepMetrics, StepRecorder};
use backsight_scan::records::accelerations;
use backsight_store::{Column, Reader, ShardId};
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::{StreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use shared::Shared;
use tokio::task::JoinSet;
use tracing::Span;
use traversal::WalkFuture;

use crate::plan::{Action, Step, StepId};
use crate::query::Query;

/// One attempt at a query, on one node.
pub(crate) struct Execution {
    pub resources: Arc<Resources>,
    pub query: Arc<Query>,
    pub mode: RunMode,
    pub reader: Reader,
    pub ownership: Arc<Ownership>,
    /// The name that identifies this node in metrics.
    pub node: String,
    /// The shards that this node reads.
    pub shards: Vec<ShardId>,
    /// Present if the query is being analysed.
    pub metrics: Option<Arc<StepMetrics>>,
    /// Tasks that fetch the metrics of other nodes.
    pub reports: Mutex<JoinSet<()>>,
    pub context: Arc<TaskContext>,
    /// The query's tracing span. It is stored here because the tasks on which DataFusion polls operators do not inherit
    /// it.
    pub span: Span,
}

impl Execution {
    /// An execution that this node coordinates.
    pub(crate) fn new(
        resources: &Arc<Resources>,
        query: Arc<Query>,
        mode: RunMode,
        metrics: Option<Arc<StepMetrics>>,
    ) -> Self {
        let ownership = resources.ownership(mode);
        Self {
            reader: Reader::new(query.snapshot.clone(), accelerations(query.request.without)),
            node: ownership.own_address().to_owned(),
            shards: ownership.local(query.snapshot.shards().iter()),
            context: resources.context(resources.config(mode)),
            resources: Arc::clone(resources),
            reports: Mutex::default(),
            span: Span::current(),
            query,
            mode,
            ownership,
            metrics,
        }
    }

    /// The rows of the result.
    pub(crate) fn execute(self: &Arc<Self>) -> Result<SendableRecordBatchStream> {
        Ok(Lowering::new(self).gathered(self.query.steps.result())?.execute(0, Arc::clone(&self.context))?)
    }

    fn step(&self, id: StepId) -> &Step {
        &self.query.steps[id]
    }

    fn recorder(&self, step: StepId, shards: &[ShardId]) -> StepRecorder {
        StepRecorder::new(self.metrics.as_ref(), step, &self.node, shards)
    }
}

/// Builds the DataFusion operators for a step and for all the steps that feed it. Each step is built only once.
pub(crate) struct Lowering {
    execution: Arc<Execution>,
    consumers: Vec<Vec<StepId>>,
    shared: BTreeMap<StepId, Shared>,
    pub walks: BTreeMap<StepId, WalkFuture>,
}

impl Lowering {
    pub(crate) fn new(execution: &Arc<Execution>) -> Self {
        Self {
            execution: Arc::clone(execution),
            consumers: execution.query.steps.consumers(),
            shared: BTreeMap::new(),
            walks: BTreeMap::new(),
        }
    }

    /// Converts a step to DataFusion operators, and gathers its rows into one partition. It consumes `self`, because
    /// `self` holds the output of each step that has several consumers, and would keep all those batches in memory.
    pub(crate) fn gathered(mut self, id: StepId) -> Result<Exec> {
        let exec = self.lower(id)?;
        let step = self.execution.step(id);
        Ok(exec::gather(exec, if step.ordered { &step.order } else { &[] }, None)?)
    }

    fn lower(&mut self, id: StepId) -> Result<Exec> {
        if self.consumers[id].len() < 2 {
            return self.build(id);
        }
        if !self.shared.contains_key(&id) {
            let shared = Shared::new(&self.build(id)?, &self.execution.context);
            self.shared.insert(id, shared);
        }
        Ok(self.shared[&id].consumer())
    }

    fn walk(&mut self, id: StepId) -> Result<WalkFuture> {
        if !self.walks.contains_key(&id) {
            let inputs =
                self.execution.step(id).inputs.clone().into_iter().map(|input| self.lower(input)).try_collect()?;
            self.walks.insert(id, traversal::walk(&self.execution, id, inputs));
        }
        Ok(self.walks[&id].clone())
    }

    fn build(&mut self, id: StepId) -> Result<Exec> {
        let execution = Arc::clone(&self.execution);
        let step = execution.step(id);
        let mut input = || self.lower(step.inputs[0]);
        let exec = match &step.action {
            Action::Scan(scan) => {
                segment_scan::scan(&execution, id, scan, step.inputs.first().map(|walk| self.walk(*walk)).transpose()?)?
            }
            Action::Table(scan) => {
                table_scan::scan(&execution, id, scan, step.inputs.first().map(|walk| self.walk(*walk)).transpose()?)
            }
            Action::Filter(predicate) => {
                filter::filter(input()?, predicate, execution.reader.kernels(), &step.columns)?
            }
            Action::Merge(tie) => {
                merge::merge(step.inputs.iter().map(|input| self.lower(*input)).try_collect()?, *tie, &step.columns)?
            }
            Action::Arrivals => traversal::arrivals(self.walk(step.inputs[0])?),
            Action::Project(formulas) => projection::project(input()?, formulas, &step.columns)?,
            Action::Sort(fetch) => {
                limit_offset::sort(input()?, &step.order, fetch.filter(|rows| execution.mode.allows_top_k(*rows)))?
            }
            Action::NullRepeats => aggregation::null_repeats(input()?, &step.order)?,
            Action::Head(rows) => limit_offset::head(input()?, &step.order, *rows)?,
            Action::Limit { offset, limit } => limit_offset::limit(input()?, &step.order, *offset, *limit)?,
            Action::Partial(aggregation) => aggregation::partial(input()?, aggregation)?,
            Action::Final(aggregation) => aggregation::combine(input()?, aggregation)?,
            Action::Dispatch => shard_dispatch::dispatch(&execution, id, input()?, &self.walks)?,
            Action::Walk(_) => return Err(QueryError::Internal("a walk has no rows".into())),
        };
        Ok(observe(&execution, id, exec::select(exec, &step.columns)?))
    }
}

/// Counts a step's rows, and adds the operator's id to any error that arises in the step.
fn observe(execution: &Arc<Execution>, id: StepId, exec: Exec) -> Exec {
    type State = (exec::Batches, StepRecorder, Arc<Execution>);
    let execution = Arc::clone(execution);
    let schema = exec.schema();
    exec::transform(execution.step(id).name, exec, schema, move |batches| {
        let (execution, recorder) = (Arc::clone(&execution), execution.recorder(id, &[]));
        let next = move |(mut batches, mut recorder, execution): State| async move {
            let batch = batches.next().await?.map_err(|error| locate(error, execution.step(id)));
            recorder.rows += batch.as_ref().map_or(0, records_in);
            Some((batch, (batches, recorder, execution)))
        };
        stream::unfold((batches, recorder, execution), next).boxed()
    })
}

fn records_in(batch: &RecordBatch) -> u64 {
    let weights =
        batch.column_by_name(Column::Weight.name()).and_then(|weights| weights.as_primitive_opt::<Int64Type>());
    weights.map_or(batch.num_rows() as u64, |weights| weights.values().iter().sum::<i64>() as u64)
}

fn locate(error: DataFusionError, step: &Step) -> DataFusionError {
    match step.op_ids.last() {
        Some(id) if QueryError::within(&error).is_none() => {
            QueryError::from(error).at(format_args!("operator {id}")).into()
        }
        _ => error,
    }
}
