//! The endpoints for an operator's tools: liveness, readiness and metrics.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use backsight_planner::Cluster;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::time::{Instant, timeout_at};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::Node;
use crate::telemetry;

/// The service name under which the gRPC health service reports the node's readiness. Liveness is reported under the
/// empty service name.
pub(super) const READINESS: &str = "backsight.v1.BacksightService";

/// How long the store may take to answer a readiness check, and how often the gRPC health is refreshed.
const READINESS_PERIOD: Duration = Duration::from_secs(5);

pub(super) fn router(node: Node) -> Router {
    let ready = async |State(node): State<Node>| match node.readiness().await {
        Ok(()) => (StatusCode::OK, "ready\n"),
        Err(problem) => (StatusCode::SERVICE_UNAVAILABLE, problem),
    };
    Router::new()
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async || ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], telemetry::prometheus_text())))
        .with_state(node)
}

impl Node {
    /// Checks whether the node is ready for calls, and returns the reason if not. A node that cannot reach its store is
    /// alive but not ready: it should get no calls, and restarting it would not help.
    ///
    /// Callers with no token can see the reason, so the reason names no address or path.
    async fn readiness(&self) -> Result<(), &'static str> {
        let deadline = Instant::now() + READINESS_PERIOD;
        let silent = "the store does not answer\n";
        let serving = timeout_at(deadline, self.peers.check_serving()).await.map_err(|_| silent)?;
        serving.map_err(|_| "its store is not the one that its peers serve\n")?;
        let read = timeout_at(deadline, self.store.latest()).await.map_err(|_| silent);
        let read = read.and_then(|read| read.map(drop).map_err(|_| "the store cannot be read\n"));
        self.peers.set_lacks_store(read.is_err());
        read
    }

    /// Checks readiness periodically. This updates the gRPC health service, and the flag that tells peers whether this
    /// node can read its store. It never returns.
    pub(super) async fn report_readiness(&self, reporter: &HealthReporter) {
        loop {
            tokio::time::sleep(READINESS_PERIOD).await;
            let status =
                if self.readiness().await.is_ok() { ServingStatus::Serving } else { ServingStatus::NotServing };
            reporter.set_service_status(READINESS, status).await;
        }
    }

    /// Registers the gauges and counters that read this node's state.
    pub(super) fn report_metrics(&self) {
        type Read = fn(&Node) -> usize;
        // Export the counters from the start. If one first appeared at 1, Prometheus would see no increase.
        super::admission::SLOW.add(0, &[]);
        super::connections::REFUSED.add(0, &[]);
        let gauges: [(&str, &str, &str, Read); 15] = [
            ("queries.running", "", "Queries that have a turn", |node| node.admission.running()),
            ("queries.waiting", "", "Queries that wait for a turn", |node| node.admission.waiting()),
            ("queries.stalled", "", "Queries that wait for their client to read", |node| node.admission.stalled()),
            ("writes.running", "", "Loads, imports and uploads under way", |node| node.writes.running()),
            ("jobs.running", "", "Jobs that this node coordinates", |node| node.jobs.running()),
            ("query.memory.usage", "By", "Memory that queries hold", |node| node.engine.memory_used()),
            ("query.memory.limit", "By", "Memory that queries may hold", |node| node.limits.query_memory),
            ("spill.usage", "By", "Disk that queries have spilled to", |node| node.engine.disk_used() as usize),
            ("spill.limit", "By", "Disk that queries may spill to", |node| node.limits.spill_bytes as usize),
            ("job.memory.usage", "By", "Memory that jobs hold", |node| node.jobs.memory_used()),
            ("job.memory.limit", "By", "Memory that jobs may hold", |node| node.limits.job_memory),
            ("cache.usage", "By", "Memory that the cache holds", |node| node.store.cache_use().0 as usize),
            ("cache.limit", "By", "Memory that the cache may hold", |node| node.store.cache_use().1 as usize),
            ("nodes.healthy", "", "Nodes that this one can use, itself included", |node| {
                node.peers.ownership().members().len()
            }),
            ("logseq", "", "The newest commit that this node has seen", |node| node.store.known_logseq().0 as usize),
        ];
        let meter = telemetry::meter();
        let store = self.store.clone();
        for (name, unit, description, read) in gauges {
            let node = self.clone();
            let gauge = meter.u64_observable_gauge(format!("backsight.{name}")).with_unit(unit);
            gauge
                .with_description(description)
                .with_callback(move |observer| observer.observe(read(&node) as u64, &[]))
                .build();
        }
        let requests =
            meter.u64_observable_counter("backsight.store.requests").with_description("Requests to the object store");
        requests.with_callback(move |observer| observer.observe(store.requests(), &[])).build();
    }
}
