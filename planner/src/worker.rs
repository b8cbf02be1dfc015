//! The worker service. The node that receives a client's query is its *coordinator*. It splits the query's plan into
//! stages and sends them to the nodes of the cluster, where this service runs them.
//!
//! A *stage* is a piece of a physical plan that runs without crossing the network. datafusion-distributed implements
//! the service; this module gives it Backsight's functions, leaves and channels.

use std::sync::Arc;

use backsight_functions::session;
use backsight_runtime::{Channels, Codec, LeafExec, LeafKind, NO_FUNCTIONS, RUN_HEADER, Resources, RunMode};
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::{
    DistributedExt, Worker, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use http::HeaderMap;

/// Decodes a leaf (a source of rows) that another node sent, by calling the crate that defines that kind of leaf.
pub(crate) fn decode_leaf(kind: LeafKind, bytes: &[u8], resources: &Arc<Resources>) -> Result<LeafExec> {
    match kind {
        LeafKind::Fragment => backsight_plans::decode_fragment(bytes, resources),
        LeafKind::SqlScan => backsight_sql::decode_scan(bytes, resources),
    }
}

pub(crate) fn worker(resources: &Arc<Resources>) -> Worker {
    // `Resources` owns the worker, so a strong reference here would be a cycle.
    let weak = Arc::downgrade(resources);
    let runtime = Arc::clone(&resources.runtime);
    let session = move |mut query: WorkerQueryContext| {
        let resources = weak.upgrade().ok_or_else(|| internal_datafusion_err!("the node has stopped"));
        std::future::ready(resources.and_then(|resources| {
            // datafusion-distributed's default session is costly to build, and has DataFusion's `sum` in place of ours.
            let mode = RunMode::from_headers(&query.headers).map_or(RunMode::FASTEST, |(_, mode)| mode);
            let config = mode.configure(query.builder.config().take().unwrap_or_default());
            let mut builder = SessionStateBuilder::new().with_config(config);
            if !query.headers.contains_key(NO_FUNCTIONS) {
                builder = session::with_functions(builder)?;
            }
            Ok(builder
                .with_runtime_env(Arc::clone(&resources.runtime))
                .with_distributed_user_codec(Codec::new(&resources))
                .with_distributed_user_codec(backsight_sql::OperatorCodec)
                .with_distributed_channel_resolver(Channels::new(&resources))
                .with_distributed_worker_plan_rewrite_handler(|stage: WorkerPlanRewriteEvent<'_>| {
                    backsight_sql::supervise(stage.plan).map(WorkerPlanRewriteEventResponse::new)
                })
                .with_distributed_passthrough_headers(passed_on(&query.headers))?
                .build())
        }))
    };
    Worker::from_session_builder(session).with_runtime_env(runtime)
}

/// The headers that a stage passes on when it calls other nodes for its input: the trace context, and the attempt that
/// the stage belongs to.
fn passed_on(headers: &HeaderMap) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| ["traceparent", "tracestate", RUN_HEADER].contains(&name.as_str()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}
