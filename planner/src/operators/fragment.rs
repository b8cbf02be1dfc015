//! The leaf of a distributed stage: one step of a query, on some shards of the node that it is sent to.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_proto::Fragment;
use backsight_store::ShardId;
use datafusion::common::exec_datafusion_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use futures::{TryStreamExt, stream};
use tracing::Instrument;

use super::exec::{self, Exec};
use super::traversal::Reached;
use super::{Lowering, Run};
use crate::engine::Services;
use crate::measure::Measures;
use crate::query::Query;
use crate::{QueryError, check_position};

#[derive(Debug)]
pub(crate) struct FragmentExec {
    pub fragment: Arc<Fragment>,
    properties: Arc<PlanProperties>,
    services: Arc<Services>,
    measures: Arc<Measures>,
}

impl FragmentExec {
    pub(crate) fn new(fragment: Fragment, schema: SchemaRef, services: &Arc<Services>) -> Self {
        Self {
            fragment: Arc::new(fragment),
            properties: exec::properties(schema, 1),
            services: Arc::clone(services),
            measures: Arc::default(),
        }
    }
}

async fn open(
    services: Arc<Services>,
    fragment: Arc<Fragment>,
    measures: Arc<Measures>,
) -> crate::Result<SendableRecordBatchStream> {
    check_position(&services.store, fragment.position.as_ref()).await?;
    let query = Query::plan(&services.store, fragment.query.clone().unwrap_or_default()).await?;
    let (step, count) = (fragment.step as usize, query.snapshot.shards().get());
    if query.steps.fingerprint() != fragment.fingerprint
        || !query.steps.0.get(step).is_some_and(|step| step.on_shards)
        || fragment.shards.iter().any(|shard| *shard >= count)
    {
        return Err(QueryError::Lost(format!("{} plans the query differently; is it another version?", fragment.node)));
    }
    let run = Run::new(&services, Arc::new(query), fragment.analyze.then_some(measures));
    let run = Arc::new(Run {
        node: fragment.node.clone(),
        shards: fragment.shards.iter().copied().map(ShardId).collect(),
        ..run
    });
    let mut lowering = Lowering::new(&run);
    for reached in &fragment.reached {
        lowering.walks.insert(reached.step as usize, Reached::from_proto(reached, &run.reader)?);
    }
    Ok(lowering.gathered(step)?.execute(0, Arc::clone(&run.context))?)
}

impl ExecutionPlan for FragmentExec {
    fn name(&self) -> &str {
        "FragmentExec"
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

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let span = tracing::info_span!("fragment", step = self.fragment.step, shards = ?self.fragment.shards);
        let opened = open(Arc::clone(&self.services), Arc::clone(&self.fragment), Arc::clone(&self.measures));
        let batches = stream::once(opened.instrument(span)).map_ok(TryStreamExt::err_into::<QueryError>).try_flatten();
        let batches =
            self.services.threads.stream(batches).map_err(|error| exec_datafusion_err!("{}", error.to_wire()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.measures.to_metrics(|_| true))
    }
}

impl DisplayAs for FragmentExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "FragmentExec: step={}, shards={:?}", self.fragment.step, self.fragment.shards)
    }
}
