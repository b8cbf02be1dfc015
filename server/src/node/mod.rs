//! A node: one server, made of a store, a query engine, and every service on one port.
//!
//! `serve` shows the layers that a call passes. The call then reaches `service` (Backsight's own gRPC), `flight` (Arrow
//! Flight and Flight SQL), `web` (HTTP) or `peers` (calls from other nodes). Queries and writes wait for a permit from
//! `admission`.

mod admission;
mod connections;
pub(crate) mod events;
mod flight;
mod guard;
mod idempotency;
mod import;
mod load;
mod observe;
mod peers;
mod probes;
mod results;
mod serve;
mod service;
mod stages;
pub(crate) mod tls;
mod untrusted;
mod web;

use std::sync::Arc;
use std::time::Duration;

use admission::Admission;
use backsight_planner::{Cluster, Engine, QueryLimits};
use backsight_proto::limits::INBOUND_MESSAGE_BYTES;
use backsight_store::{Machine, Store};
use futures::stream::BoxStream;
pub use guard::{Role, Tokens};
use peers::Peers;
pub use tls::Tls;
use tonic::{Response, Status};

use crate::jobs::Jobs;
use crate::{Error, Result, machine};

/// The outcome of a gRPC call.
type Reply<T> = Result<Response<T>, Status>;
/// The messages of a streaming gRPC call.
type Items<T> = BoxStream<'static, Result<T, Status>>;

/// The answer to a call that panicked, by gRPC or by HTTP.
const PANIC_MESSAGE: &str = "the node hit a bug; its log says where";

/// Limits on the memory, time and concurrency that a node's callers may use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes of memory for all running queries.
    pub query_memory: usize,
    /// How long a query may take, waiting included.
    pub query_time: Duration,
    /// Bytes of disk for the spills of all running queries.
    pub spill_bytes: u64,
    /// Bytes of memory for all running jobs.
    pub job_memory: usize,
    /// How long a job may take, waiting included.
    pub job_time: Option<Duration>,
    /// Queries that run at once.
    pub running_queries: usize,
    /// How many queries may wait to run. More are refused.
    pub waiting_queries: usize,
    /// Bytes of one message from a client.
    pub message_bytes: usize,
    /// How long a query may take before it is logged.
    pub slow_query: Duration,
    /// How long calls and jobs get to end when the node is told to stop.
    pub drain_time: Duration,
    /// Whether the node serves many users. If so, large queries and jobs run at a lower priority.
    pub is_shared: bool,
}

impl Default for Limits {
    fn default() -> Self {
        let share = machine::share_of_memory();
        Self {
            query_memory: share,
            spill_bytes: machine::free_temporary_space().map_or(u64::MAX, |free| free / 2),
            job_memory: share,
            job_time: None,
            query_time: Duration::from_secs(10 * 60),
            running_queries: 4 * machine::cores(),
            waiting_queries: 1024,
            message_bytes: INBOUND_MESSAGE_BYTES,
            slow_query: Duration::from_secs(5),
            drain_time: Duration::from_secs(25),
            is_shared: true,
        }
    }
}

/// A node's authentication and encryption. By default anyone may do anything, and connections are not encrypted.
#[derive(Clone, Default)]
pub struct Security {
    /// If set, every call needs a token, except the health checks and the page's static files.
    pub tokens: Option<Tokens>,
    /// If set, connections from callers and to peers use TLS.
    pub tls: Option<Tls>,
}

/// One node. Clones are the same node.
#[derive(Clone)]
pub struct Node {
    store: Store,
    engine: Engine,
    peers: Arc<Peers>,
    admission: Arc<Admission>,
    writes: Arc<Admission>,
    tokens: Option<Arc<Tokens>>,
    tls: Option<Arc<Tls>>,
    cancellations: Arc<flight::Cancellations>,
    jobs: Arc<Jobs>,
    limits: Limits,
}

impl Node {
    /// Creates a node that its peers reach at `address`. Each entry of `peers` is a `HOST:PORT`, and the list may
    /// include this node.
    pub fn new(store: Store, address: &str, peers: Vec<String>, limits: Limits) -> Result<Self> {
        Self::secured(store, address, peers, limits, Security::default())
    }

    /// Like [`Node::new`], with tokens or TLS.
    pub(crate) fn secured(
        store: Store,
        address: &str,
        peers: Vec<String>,
        limits: Limits,
        security: Security,
    ) -> Result<Self> {
        if !peers.is_empty() && security.tokens.as_ref().is_some_and(|tokens| tokens.own.is_none()) {
            return Err(Error::Mistake("a node with peers needs a token with the role `cluster`".into()));
        }
        let peers = Arc::new(Peers::new(store.clone(), address, peers, &security));
        let of_queries = QueryLimits {
            memory_bytes: limits.query_memory,
            spill_bytes: limits.spill_bytes,
            cores: machine::cores(),
            is_shared: limits.is_shared,
        };
        let engine = Engine::new(store.clone(), Arc::clone(&peers) as _, Arc::new(Machine), of_queries)?;
        Ok(Self {
            jobs: Arc::new(Jobs::new(store.clone(), Arc::clone(&peers) as _, &limits, engine.background())),
            engine,
            admission: Arc::new(Admission::of_queries(&limits)),
            writes: Arc::new(Admission::of_writes(&limits)),
            cancellations: Arc::default(),
            tokens: security.tokens.map(Arc::new),
            tls: security.tls.map(Arc::new),
            store,
            peers,
            limits,
        })
    }

    /// Checks now which peers are healthy.
    pub(crate) async fn find_peers(&self) {
        self.peers.recheck().await;
    }

    /// Whether this node owns the shard that `name` routes to, according to the latest check of its peers.
    pub fn owns(&self, name: &str) -> bool {
        let shard = self.store.shards().route(name.as_bytes());
        self.peers.is_serving() && self.peers.ownership().owner(shard).channel.is_none()
    }
}
