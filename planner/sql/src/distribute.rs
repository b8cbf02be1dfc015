//! Splits a SQL query's physical plan into stages, with datafusion-distributed.
//!
//! A *stage* is a piece of the plan between network exchanges, and a *task* is one node's share of a stage. Task `i` of
//! every stage runs on member `i` of the cluster, and a scan's task reads the shards that its member owns.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use backsight_functions::session;
use backsight_proto::leaf::Source;
use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{Channels, Codec, LeafExec, Ownership, Resources, RunMode, url};
use backsight_store::ShardId;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, DistributedLeafExec, NetworkBoundary,
    NetworkCoalesceExec, RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    SessionStateBuilderExt, Stage, WorkerResolver,
};
use datafusion_proto::physical_plan::ComposedPhysicalExtensionCodec;
use itertools::Itertools;
use url::Url;

use crate::OperatorCodec;
use crate::tables::leaf::SqlScan;
use crate::upstream::round_trip;

/// Returns the plan in stages, and the session that runs them. A plan that would not survive serialization unchanged,
/// such as a recursive one, runs entirely on this node, which can read any shard.
pub(super) async fn distribute(
    plan: Exec,
    state: SessionState,
    resources: &Arc<Resources>,
    mode: RunMode,
    metrics: bool,
) -> backsight_runtime::Result<(Exec, SessionState)> {
    let ownership = resources.ownership(mode);
    if ownership.members().len() < 2 {
        return Ok((plan, state));
    }
    let urls: Vec<_> = ownership.members().iter().map(|member| url(&member.address)).try_collect()?;
    let tasks = urls.len();
    let routes = urls.clone();
    let owners = Arc::clone(&ownership);
    let batch_rows = state.config().batch_size();
    let builder = session::with_functions(SessionStateBuilder::new().with_config(state.config().clone()))?
        .with_runtime_env(Arc::clone(state.runtime_env()));
    let state = builder
        .with_query_planner(Arc::new(FixedPlanner(Arc::clone(&plan))))
        .with_distributed_planner()
        .with_distributed_worker_resolver(Members(urls))
        .with_distributed_channel_resolver(Channels::new(resources))
        .with_distributed_passthrough_headers(resources.stage_headers(&tracing::Span::current()))?
        .with_distributed_local_worker_context(
            resources.worker().to_local_worker_context(url(ownership.own_address())?),
        )
        .with_distributed_user_codec(Codec::new(resources))
        .with_distributed_user_codec(OperatorCodec)
        .with_distributed_desired_task_count_handler(move |event: DesiredTaskCountEvent<'_>| {
            desired_tasks(event.plan, tasks).map(Ok)
        })
        .with_distributed_scale_up_leaf_node_handler(move |event: ScaleUpLeafNodeEvent<'_>| {
            split(event.plan, event.task_count, &owners)
        })
        .with_distributed_route_tasks_handler(move |event: RouteTasksEvent<'_>| {
            Some(Ok(RouteTasksEventResponse::new(routes.iter().cycle().take(event.task_count).cloned().collect())))
        })
        .with_distributed_cardinality_effect_task_scale_factor(1.0)?
        .with_distributed_children_isolator_unions(false)?
        .with_distributed_shuffle_batch_size(batch_rows)?
        .with_distributed_worker_connection_buffer_budget_bytes(2 * resources.limits.batch_bytes())?
        .with_distributed_metrics_collection(metrics)?
        .build();
    let codec = ComposedPhysicalExtensionCodec::new(vec![Arc::new(Codec::new(resources)), Arc::new(OperatorCodec)]);
    if let Err(reason) = round_trip::check(&sendable(&plan), &codec, &state.task_ctx()) {
        tracing::debug!(%reason, "running a query on one node");
        return Ok((plan, state));
    }
    let plan = state.query_planner().create_physical_plan(&LogicalPlan::default(), &state).await?;
    Ok((plan.transform_up(merge_before_sending)?.data, state))
}

/// Returns the part of a plan that may be sent to other nodes: all of it, except for an `EXPLAIN ANALYZE` operator at
/// the root, which stays on the coordinator.
fn sendable(plan: &Exec) -> Exec {
    Arc::clone(plan.children().first().copied().filter(|_| plan.name() == "AnalyzeExec").unwrap_or(plan))
}

fn desired_tasks(plan: &Exec, members: usize) -> Option<DesiredTaskCountEventResponse> {
    Some(match LeafExec::find::<SqlScan>(plan)?.message.source.as_ref()? {
        Source::Query(_) => DesiredTaskCountEventResponse::maximum(1),
        Source::Parts(parts) if parts.numbers.len() < 2 => DesiredTaskCountEventResponse::desired(1),
        _ => DesiredTaskCountEventResponse::desired(members),
    })
}

fn split(plan: &Exec, tasks: usize, ownership: &Ownership) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let leaf = LeafExec::find::<SqlScan>(plan).filter(|_| tasks > 1)?;
    let shards = |task| {
        leaf.message
            .shards
            .iter()
            .copied()
            .filter(|shard| ownership.position_of_owner(ShardId(*shard)) % tasks == task)
            .collect()
    };
    let variants = (0..tasks).map(|task| Arc::new(leaf.of_shards(shards(task))) as Exec);
    Some(
        DistributedLeafExec::try_new(Arc::clone(plan), variants)
            .map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))),
    )
}

/// Makes each node merge its sorted partitions before it sends them. A node's partitions share one connection and its
/// buffer, so a merge on the coordinator could deadlock, waiting for one partition while another fills the buffer.
fn merge_before_sending(plan: Exec) -> Result<Transformed<Exec>> {
    let merge = plan.downcast_ref::<SortPreservingMergeExec>();
    let Some((merge, boundary)) =
        merge.and_then(|merge| Some((merge, merge.input().downcast_ref::<NetworkCoalesceExec>()?)))
    else {
        return Ok(Transformed::no(plan));
    };
    let mut stage = boundary.input_stage().clone();
    let Stage::Local(local) = &mut stage else { return Ok(Transformed::no(plan)) };
    local.plan = exec::merge_sorted(Arc::clone(&local.plan), merge.expr().clone(), plan.fetch());
    let boundary = NetworkCoalesceExec::try_new(Arc::clone(&local.plan), local.tasks, 1)?.with_input_stage(stage)?;
    Ok(Transformed::yes(exec::merge_sorted(boundary, merge.expr().clone(), plan.fetch())))
}

/// A query planner that ignores the logical plan and returns an existing physical plan, for datafusion-distributed to
/// split into stages.
struct FixedPlanner(Exec);

#[async_trait]
impl QueryPlanner for FixedPlanner {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Exec> {
        Ok(Arc::clone(&self.0))
    }
}

impl fmt::Debug for FixedPlanner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0.name())
    }
}

struct Members(Vec<Url>);

impl WorkerResolver for Members {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}
