//! ShardDispatch: runs a stage on every node that owns some of its shards, through datafusion-distributed.
//!
//! ```text
//!           merge or gather
//!            ╱           ╲
//!   this node's shards    DistributedExec ─ NetworkCoalesceExec ─ a FragmentExec on each other node
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use backsight_proto::Fragment;
use backsight_runtime::exec::{self, Batches, Exec};
use backsight_runtime::{
    Channels, Codec, NO_FUNCTIONS, QueryError, Result, StepMetrics, encode_schema, position_message, url,
};
use backsight_store::ShardId;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::DataFusionError;
use datafusion_distributed::{
    DistributedExec, DistributedExt, DistributedLeafExec, DistributedMetricsFormat, NetworkBoundary,
    NetworkCoalesceExec, RouteTasksEvent, RouteTasksEventResponse, Stage, rewrite_distributed_plan_with_metrics,
};
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};
use http::HeaderValue;
use itertools::Itertools;
use tokio::sync::{mpsc, watch};

use super::traversal::{WalkFuture, WalkResult};
use super::{Execution, fragment, segment_scan, table_scan};
use crate::plan::{Action, OrderKey, StepId};

/// How long this node delays scanning its own shards, at most, while it waits for the other nodes to accept the stage.
const HEAD_START: Duration = Duration::from_millis(3);

/// Combines the rows from other nodes with those of `local`, which runs the same stage on this node's shards.
pub(super) fn dispatch(
    execution: &Arc<Execution>,
    id: StepId,
    local: Exec,
    walks: &BTreeMap<StepId, WalkFuture>,
) -> Result<Exec> {
    if execution.shards.len() == execution.query.snapshot.shards().get() as usize {
        return Ok(local);
    }
    let mut stage = BTreeSet::new();
    let mut below = execution.step(id).inputs.clone();
    while let Some(step) = below.pop() {
        if stage.insert(step) && execution.step(step).on_shards {
            below.extend(&execution.step(step).inputs);
        }
    }
    let walks = stage.iter().filter_map(|step| Some((*step, walks.get(step)?.clone()))).collect_vec();
    let execution = Arc::clone(execution);
    let schema = local.schema();
    let (waiting, others) = watch::channel(usize::MAX);
    let local = after_the_others(local, walks.iter().map(|(_, walk_future)| walk_future.clone()).collect(), others);
    let remote = exec::source("ShardDispatch", Arc::clone(&schema), 1, move |_, _| {
        let started = start(Arc::clone(&execution), id, stage.clone(), walks.clone(), waiting.clone());
        Ok(stream::once(started).err_into::<DataFusionError>().try_flatten().boxed())
    });
    Ok(exec::side_by_side(vec![local, remote], schema))
}

/// Delays the local scan until the other nodes have started. Sending a stage takes several asynchronous steps, each of
/// which needs a free query thread. If the local scan occupied those threads first, the other nodes would not start
/// until it had finished.
fn after_the_others(local: Exec, walks: Vec<WalkFuture>, others: watch::Receiver<usize>) -> Exec {
    exec::transform("LocalShards", Arc::clone(&local), local.schema(), move |batches| {
        let walked = future::join_all(walks.clone());
        let mut others = others.clone();
        let wait = async move {
            walked.await;
            drop(tokio::time::timeout(HEAD_START, others.wait_for(|waiting| *waiting == 0).map(drop)).await);
            batches
        };
        wait.flatten_stream().boxed()
    })
}

/// Sends the stage to the other nodes, and streams their rows. `waiting` tracks how many have yet to accept it.
async fn start(
    execution: Arc<Execution>,
    id: StepId,
    stage: BTreeSet<StepId>,
    walks: Vec<(StepId, WalkFuture)>,
    waiting: watch::Sender<usize>,
) -> Result<Batches> {
    let mut found = BTreeMap::new();
    for (step, walk_future) in walks {
        found.insert(step, walk_future.await?);
    }
    let shares = execution.ownership.remote(shards(&execution, &stage, &found));
    waiting.send_replace(shares.len());
    let root = execution.step(id).inputs[0];
    let schema = &execution.step(root).columns;
    let fingerprint = execution.query.steps.fingerprint();
    let mut leaves = Vec::<Exec>::new();
    let mut urls = Vec::new();
    for share in shares {
        let fragment = Fragment {
            query: Some(execution.query.request.clone()),
            step: root as u32,
            shards: share.shards.iter().map(|shard| shard.0).collect(),
            reached: found
                .iter()
                .map(|(step, reached)| reached.to_proto(*step, &share.shards, &execution.reader))
                .collect(),
            analyze: execution.metrics.is_some(),
            node: share.address.clone(),
            fingerprint,
            position: position_message(execution.query.snapshot.position()),
            schema: encode_schema(schema)?,
            ..Fragment::default()
        };
        leaves.push(Arc::new(fragment::leaf(fragment, Arc::clone(schema), &execution.resources)));
        urls.push(url(&share.address)?);
    }
    let Some(first) = leaves.first().cloned() else { return Ok(stream::empty().boxed()) };

    let order: &[OrderKey] = if execution.step(id).ordered { &execution.step(id).order } else { &[] };
    let boundary = boundary(&execution, Arc::new(DistributedLeafExec::try_new(first, leaves)?), urls.len())?;
    let plan =
        DistributedExec::new(exec::gather(boundary, order, None)?).with_metrics_collection(execution.metrics.is_some());
    let plan: Exec = Arc::new(plan);

    let mut headers = execution.resources.stage_headers(&execution.span);
    headers.insert(NO_FUNCTIONS, HeaderValue::from_static("1"));
    let config = execution.resources.config(execution.mode);
    let config = config
        .with_distributed_channel_resolver(Channels::new(&execution.resources).counting_down(waiting))
        .with_distributed_passthrough_headers(headers)?
        .with_distributed_route_tasks_handler(move |_: RouteTasksEvent<'_>| {
            Some(Ok(RouteTasksEventResponse::new(urls.clone())))
        })
        .with_distributed_user_codec(Codec::new(&execution.resources))
        .with_distributed_metrics_collection(execution.metrics.is_some())?;
    let batches =
        plan.execute(0, execution.resources.context(config))?.map_err(|error| from_other_node(error).into()).boxed();
    Ok(match &execution.metrics {
        Some(metrics) => measured(&execution, plan, batches, Arc::clone(metrics)),
        None => batches,
    })
}

/// The shards that can hold a row of the stage.
fn shards(
    execution: &Execution,
    stage: &BTreeSet<StepId>,
    found: &BTreeMap<StepId, Arc<WalkResult>>,
) -> BTreeSet<ShardId> {
    let mut shards = BTreeSet::new();
    for step in stage.iter().map(|step| execution.step(*step)) {
        let was_reached = |shard: &ShardId| step.inputs.iter().all(|walk| found[walk].has_nodes_in(*shard));
        match &step.action {
            Action::Scan(scan) => shards.extend(segment_scan::shards(execution, scan).into_iter().filter(was_reached)),
            Action::Table(_) if execution.metrics.is_some() => shards.extend(execution.query.snapshot.shards().iter()),
            Action::Table(scan) => {
                shards.extend(table_scan::shards(execution, step, scan).into_iter().filter(was_reached))
            }
            _ => {}
        }
    }
    shards
}

/// Builds by hand the operator that sends a stage to other nodes and collects their rows. datafusion-distributed's
/// planner removes that operator if the stage has only one task. A stage that reads one shard would then run on this
/// node, and not on the node that caches the shard.
fn boundary(execution: &Execution, leaf: Exec, tasks: usize) -> Result<Exec> {
    let boundary = NetworkCoalesceExec::try_new(leaf, tasks, 1)?;
    let mut stage = boundary.input_stage().clone();
    if let Stage::Local(stage) = &mut stage {
        let name = execution.resources.entropy.unique_name();
        (stage.query_id, stage.num) =
            (name.parse().map_err(|_| QueryError::Internal(format!("{name} is no UUID")))?, 1);
    }
    Ok(boundary.with_input_stage(stage)?)
}

/// Recovers the `QueryError` that another node sent. If the error holds none, the network call itself failed.
fn from_other_node(error: DataFusionError) -> QueryError {
    QueryError::within(&error).cloned().unwrap_or_else(|| QueryError::from_wire(&error.to_string()))
}

/// Passes `batches` on, and then collects the other nodes' metrics. A node reports only after its stream ends, so the
/// streams are drained even if a limit needs no more rows.
fn measured(execution: &Execution, plan: Exec, mut batches: Batches, metrics: Arc<StepMetrics>) -> Batches {
    let (sender, mut receiver) = mpsc::channel(1);
    execution.reports.lock().spawn(async move {
        while let Some(batch) = batches.next().await {
            let has_failed = batch.is_err();
            drop(sender.send(batch).await);
            if has_failed {
                return;
            }
        }
        drop(sender);
        let add = |node: &Exec| {
            let leaves = node.downcast_ref::<DistributedLeafExec>().map_or(&[][..], DistributedLeafExec::variants);
            leaves
                .iter()
                .chain([node])
                .filter_map(|leaf| leaf.metrics())
                .for_each(|reported| metrics.add_metrics(&reported));
            Ok(TreeNodeRecursion::Continue)
        };
        let reported = rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::PerTask).await;
        if let Err(error) = reported.and_then(|plan| plan.apply(add)) {
            tracing::warn!(%error, "cannot fetch the metrics of other nodes");
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
}
