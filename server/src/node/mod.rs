//! A node: a store, an engine, and every gRPC service on one port.

mod admission;
pub(crate) mod events;
mod flight;
mod import;
mod load;
mod on_threads;
mod peers;
mod results;
pub(crate) mod rows;
mod service;
mod web;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use admission::Admission;
use arrow_flight::flight_service_server::FlightServiceServer;
use backsight_client::Client;
use backsight_planner::{Cluster, Engine};
use backsight_proto::backsight_service_server::BacksightServiceServer;
use backsight_proto::limits::INBOUND_MESSAGE_BYTES;
use backsight_proto::peer_service_server::PeerServiceServer;
use backsight_store::{Machine, Store};
use on_threads::OnThreads;
use peers::Peers;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tower::ServiceBuilder;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::trace::TraceLayer;

use crate::jobs::Jobs;
use crate::{Error, Result};

/// A stage carries the nodes that a traversal reached in its shards.
const STAGE_BYTES: usize = 1 << 30;

/// HTTP/2 windows. The connection's is far the larger, so that streams which nobody is reading cannot stall the rest.
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 1 << 30;

/// How often a connection is pinged, and how long the answer may take.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// How long calls get to finish when the node is told to stop.
const DRAIN: Duration = Duration::from_secs(10);

/// What a node lets its callers use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes of memory for all running queries.
    pub query_memory: usize,
    /// How long a query may take, waiting included.
    pub query_time: Duration,
    /// Queries that run at once.
    pub running_queries: usize,
    /// Queries that wait for a turn before more are refused.
    pub waiting_queries: usize,
    /// Bytes of one message from a client.
    pub message_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            query_memory: usize::try_from(machine_memory() / 4).unwrap_or(usize::MAX),
            query_time: Duration::from_secs(10 * 60),
            running_queries: 4 * std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
            waiting_queries: 1024,
            message_bytes: INBOUND_MESSAGE_BYTES,
        }
    }
}

/// The bytes of memory that this process may use: the machine's, or its container's.
pub fn machine_memory() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory).max(256 << 20)
}

/// One node. Clones are the same node.
#[derive(Clone)]
pub struct Node {
    store: Store,
    engine: Engine,
    peers: Arc<Peers>,
    admission: Arc<Admission>,
    running: Arc<flight::Running>,
    jobs: Arc<Jobs>,
    limits: Limits,
}

impl Node {
    /// A node that its peers know as `address`. Each of `peers` is a `HOST:PORT`, and may be this node.
    pub fn new(store: Store, address: &str, peers: Vec<String>, limits: Limits) -> Result<Self> {
        let peers = Arc::new(Peers::new(store.clone(), address, peers));
        let engine = Engine::new(store.clone(), Arc::clone(&peers) as _, Arc::new(Machine), limits.query_memory)?;
        let jobs = Arc::new(Jobs::new(store.clone(), Arc::clone(&peers) as _, limits.waiting_queries));
        Ok(Self {
            store,
            engine,
            peers,
            jobs,
            admission: Arc::new(Admission::new(&limits)),
            running: Arc::default(),
            limits,
        })
    }

    /// Checks now which peers are healthy.
    pub async fn find_peers(&self) {
        self.peers.recheck().await;
    }

    /// Whether this node owns the shard that `name` routes to, as far as it knows its peers.
    pub fn owns(&self, name: &str) -> bool {
        self.peers.ownership().owner(self.store.shards().route(name.as_bytes())).channel.is_none()
    }

    /// The services that clients call.
    fn routes(&self) -> Routes {
        let most = self.limits.message_bytes;
        Routes::new(BacksightServiceServer::new(self.clone()).max_decoding_message_size(most))
            .add_service(FlightServiceServer::new(self.clone()).max_decoding_message_size(most))
    }

    /// A client that calls this node with no socket between them.
    pub fn client(&self) -> Client {
        let service = ServiceBuilder::new().map_response(|response: http::Response<_>| response.map(Body::new));
        Client::over(service.layer(catch_panics()).service(self.routes()))
    }

    /// Serves, watches the peers and keeps up the store, until `stop`.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) -> Result<()> {
        let (reporter, health) = tonic_health::server::health_reporter();
        reporter.set_serving::<BacksightServiceServer<Self>>().await;
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure();
            let builder = builder.register_encoded_file_descriptor_set(backsight_proto::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let unreflected = |error| Error::fault("describe the services", error);
        let trace = TraceLayer::new_for_grpc()
            .make_span_with(|request: &http::Request<_>| tracing::info_span!("call", method = request.uri().path()))
            .on_failure(());
        let worker = self.engine.worker().into_worker_server().max_decoding_message_size(STAGE_BYTES);
        let router = Server::builder()
            .accept_http1(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(6 * KEEPALIVE))
            .layer(trace)
            .layer(catch_panics())
            .add_routes(self.routes().into_axum_router().merge(web::router(self.clone())).into())
            .add_service(PeerServiceServer::new(self.clone()).max_decoding_message_size(STAGE_BYTES))
            .add_service(OnThreads(worker, self.engine.threads()))
            .add_service(health)
            .add_service(reflection().build_v1().map_err(unreflected)?)
            .add_service(reflection().build_v1alpha().map_err(unreflected)?);

        let stopping = tokio_util::sync::CancellationToken::new();
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let outcome = tokio::select! {
            served = router.serve_with_incoming_shutdown(incoming, stopping.cancelled()) => served,
            () = async { stop.await; stopping.cancel(); tokio::time::sleep(DRAIN).await } => Ok(()),
            () = self.peers.watch() => Ok(()),
            () = self.store.tend() => Ok(()),
        };
        outcome.map_err(|error| Error::fault("serve", error))
    }
}

type PanicHandler = fn(Box<dyn std::any::Any + Send>) -> http::Response<Body>;

/// A bug in one call fails that call alone.
fn catch_panics() -> CatchPanicLayer<PanicHandler> {
    CatchPanicLayer::custom(|_| Status::internal("the node hit a bug; its log says where").into_http())
}
