//! A *fragment* is the leaf of a stage that is sent to another node. It names a query, one step, and some shards.
//!
//! The node plans the query for itself, checks that it got the same steps, and runs the named step on those shards.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_proto::Fragment;
use backsight_runtime::exec::{self, Batches};
use backsight_runtime::{
    Leaf, LeafExec, LeafKind, QueryError, Resources, RunMode, StepMetrics, check_position, decode_schema,
};
use backsight_store::ShardId;
use datafusion::common::internal_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use prost::Message;
use tracing::Instrument;

use super::traversal::WalkResult;
use super::{Execution, Lowering};
use crate::query::Query;

struct FragmentLeaf {
    fragment: Arc<Fragment>,
    resources: Arc<Resources>,
    metrics: Arc<StepMetrics>,
}

pub(super) fn leaf(fragment: Fragment, schema: SchemaRef, resources: &Arc<Resources>) -> LeafExec {
    let leaf = FragmentLeaf { fragment: Arc::new(fragment), resources: Arc::clone(resources), metrics: Arc::default() };
    LeafExec::new(leaf, schema, 1)
}

/// Decodes a fragment: another node's request to run one step of its query on some shards.
pub fn decode_fragment(bytes: &[u8], resources: &Arc<Resources>) -> Result<LeafExec> {
    let fragment = Fragment::decode(bytes).map_err(|error| internal_datafusion_err!("{error}"))?;
    let schema = decode_schema(&fragment.schema)?;
    Ok(leaf(fragment, schema, resources))
}

async fn open(
    resources: Arc<Resources>,
    fragment: Arc<Fragment>,
    metrics: Arc<StepMetrics>,
) -> backsight_runtime::Result<SendableRecordBatchStream> {
    check_position(&resources.store, fragment.position.as_ref()).await?;
    let mode = RunMode::current();
    let query =
        Arc::new(Query::plan(&resources.store, fragment.query.clone().unwrap_or_default()).await?).for_mode(mode)?;
    let step = fragment.step as usize;
    let count = query.snapshot.shards().get();
    if query.steps.fingerprint() != fragment.fingerprint
        || !query.steps.0.get(step).is_some_and(|step| step.on_shards)
        || fragment.shards.iter().any(|shard| *shard >= count)
    {
        return Err(QueryError::Lost(format!("{} plans the query differently; is it another version?", fragment.node)));
    }
    let execution = Execution::new(&resources, query, mode, fragment.analyze.then_some(metrics));
    let execution = Arc::new(Execution {
        node: fragment.node.clone(),
        shards: fragment.shards.iter().copied().map(ShardId).collect(),
        ..execution
    });
    let mut lowering = Lowering::new(&execution);
    for reached in &fragment.reached {
        lowering.walks.insert(reached.step as usize, WalkResult::from_proto(reached, &execution.reader)?);
    }
    Ok(lowering.gathered(step)?.execute(0, Arc::clone(&execution.context))?)
}

impl Leaf for FragmentLeaf {
    fn name(&self) -> &'static str {
        "FragmentExec"
    }

    fn open(&self, _: usize, _: &Arc<TaskContext>) -> Result<Batches> {
        let span = tracing::info_span!("fragment", step = self.fragment.step, shards = ?self.fragment.shards);
        let opened = open(Arc::clone(&self.resources), Arc::clone(&self.fragment), Arc::clone(&self.metrics));
        let batches =
            exec::supervised(stream::once(opened.instrument(span)).err_into::<DataFusionError>().try_flatten().boxed());
        Ok(batches.map_err(QueryError::for_the_wire).boxed())
    }

    fn details(&self) -> Option<String> {
        Some(format!("step={}, shards=[{}]", self.fragment.step, self.fragment.shards.iter().join(", ")))
    }

    fn encode(&self) -> Option<(LeafKind, Vec<u8>)> {
        Some((LeafKind::Fragment, self.fragment.encode_to_vec()))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.to_metrics(|_| true))
    }
}
