//! The other nodes: finding them, checking their health, and answering their calls.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use backsight_client::Token;
use backsight_planner::{Channel, Cluster, Member, Ownership};
use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::peer_service_server::PeerService;
use backsight_proto::{
    ExpandRequest, ExpandResponse, IdentifyRequest, IdentifyResponse, ListRunsRequest, ListRunsResponse, NodeStatus,
    RunTaskRequest, RunTaskResponse,
};
use backsight_store::{Entropy, Machine, Store};
use futures::future::join_all;
use futures::stream::{self, BoxStream, StreamExt};
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tonic::body::Body;
use tonic::transport::{ClientTlsConfig, Endpoint};
use tonic::{Request, Response, Status};
use tower::{ServiceExt, service_fn};

use super::on_threads::too_long;
use super::serve::{CONNECTION_WINDOW, KEEPALIVE, STREAM_WINDOW};
use super::{Node, Security};
use crate::telemetry;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// Nodes on different stores stay strangers, and would otherwise set each other off without pause.
const LEAST_PAUSE: Duration = Duration::from_millis(50);

/// How long a peer may take to be found, and then to answer.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Peers {
    store: Store,
    node_id: String,
    address: String,
    /// As `--peers` gave them.
    names: Vec<String>,
    view: Mutex<Arc<View>>,
    /// Its lock is held during a check. It holds when the last one began, and a channel to each address then found.
    checked: tokio::sync::Mutex<(Option<Instant>, BTreeMap<SocketAddr, Channel>)>,
    stranger: Notify,
    token: Option<Token>,
    tls: Option<ClientTlsConfig>,
}

/// The cluster as the last check found it.
pub(super) struct View {
    pub ownership: Arc<Ownership>,
    /// Every node but this one, healthy or not.
    pub others: Vec<NodeStatus>,
    node_ids: BTreeSet<String>,
}

impl Peers {
    pub(super) fn new(store: Store, address: &str, names: Vec<String>, security: &Security) -> Self {
        let ownership =
            Arc::new(Ownership::new(vec![Member { address: address.to_owned(), channel: None }], store.shards()));
        let view = Mutex::new(Arc::new(View { ownership, others: Vec::new(), node_ids: BTreeSet::new() }));
        let (node_id, address) = (Machine.unique_name(), address.to_owned());
        let token = security.tokens.as_ref().and_then(|tokens| tokens.own.clone());
        let tls = security.tls.as_ref().map(|tls| tls.towards_peers.clone());
        Self { store, node_id, address, names, view, token, tls, checked: <_>::default(), stranger: Notify::new() }
    }

    pub(super) fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.lock())
    }

    pub(super) fn own_status(&self) -> NodeStatus {
        let (cache_bytes, cache_capacity) = self.store.cache_use();
        let version = env!("CARGO_PKG_VERSION").to_owned();
        NodeStatus { address: self.address.clone(), problem: None, version, cache_bytes, cache_capacity }
    }

    /// Checks now and then, and at once when a node that it does not know has called. It never returns.
    pub(super) async fn watch(&self) {
        loop {
            self.recheck().await;
            tokio::time::sleep(LEAST_PAUSE).await;
            drop(timeout(CHECK_PERIOD, self.stranger.notified()).await);
        }
    }

    /// The addresses of all peers, each with the name that gave it, and a status for each name that has none.
    async fn resolve(&self) -> (BTreeMap<SocketAddr, String>, Vec<NodeStatus>) {
        let resolve = async |name: &String| match timeout(PATIENCE, tokio::net::lookup_host(name)).await {
            Ok(Ok(addresses)) => Ok(addresses.map(|address| (address, name.clone())).collect_vec()),
            Ok(Err(error)) => Err(unhealthy(name, error)),
            Err(_) => Err(unhealthy(name, "its name does not resolve in time")),
        };
        let (found, lost): (Vec<_>, _) = join_all(self.names.iter().map(resolve)).await.into_iter().partition_result();
        (found.into_iter().flatten().collect(), lost)
    }

    /// A channel to an address of `name`, for whose host the peer must have a certificate.
    fn connect(&self, address: SocketAddr, name: &str) -> Result<Channel, tonic::transport::Error> {
        let mut endpoint =
            Endpoint::from_shared(format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" }))?
                .connect_timeout(PATIENCE)
                .tcp_nodelay(true)
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .http2_keep_alive_interval(KEEPALIVE / 5)
                .keep_alive_timeout(KEEPALIVE);
        if let Some(tls) = self.tls.clone() {
            let host = name.rsplit_once(':').map_or(name, |(host, _)| host).trim_matches(['[', ']']);
            endpoint = endpoint.tls_config(tls.domain_name(host).timeout(PATIENCE))?;
        }
        let (channel, token) = (endpoint.connect_lazy(), self.token.clone());
        Ok(Channel::new(service_fn(move |mut request: http::Request<Body>| {
            token.iter().for_each(|token| token.sign(request.headers_mut()));
            telemetry::lead(request.headers_mut());
            channel.clone().oneshot(request)
        })))
    }

    async fn identify(
        &self,
        address: SocketAddr,
        channel: Channel,
    ) -> Result<(String, NodeStatus, Channel), NodeStatus> {
        let (mut client, request) =
            (PeerServiceClient::new(channel.clone()), IdentifyRequest { node_id: self.node_id.clone() });
        match timeout(PATIENCE, client.identify(request)).await.map(|answer| answer.map(Response::into_inner)) {
            Err(_) => Err(unhealthy(address, "it does not answer in time")),
            Ok(Err(status)) => {
                let cause = std::iter::successors(std::error::Error::source(&status), |error| error.source()).last();
                Err(unhealthy(address, cause.map_or_else(|| status.message().to_owned(), ToString::to_string)))
            }
            Ok(Ok(peer)) if peer.store_id != self.store.id() => Err(unhealthy(address, "it serves another store")),
            Ok(Ok(peer)) => Ok((peer.node_id, peer.status.unwrap_or_default(), channel)),
        }
    }
}

fn unhealthy(address: impl ToString, problem: impl ToString) -> NodeStatus {
    NodeStatus { address: address.to_string(), problem: Some(problem.to_string()), ..NodeStatus::default() }
}

#[async_trait]
impl Cluster for Peers {
    fn ownership(&self) -> Arc<Ownership> {
        Arc::clone(&self.view().ownership)
    }

    fn trace_headers(&self, span: &tracing::Span) -> http::HeaderMap {
        let mut headers = http::HeaderMap::new();
        span.in_scope(|| telemetry::lead(&mut headers));
        headers
    }

    async fn recheck(&self) {
        let asked = Instant::now();
        let (began, channels) = &mut *self.checked.lock().await;
        if began.is_some_and(|began| began > asked) {
            return;
        }
        let (now, (addresses, mut others)) = (Instant::now(), self.resolve().await);
        let channel = |(address, name): (SocketAddr, String)| {
            let channel = channels.get(&address).cloned().map_or_else(|| self.connect(address, &name), Ok);
            channel.map(|channel| (address, channel)).map_err(|error| others.push(unhealthy(address, error))).ok()
        };
        *channels = addresses.into_iter().filter_map(channel).collect();

        let mut members = vec![Member { address: self.address.clone(), channel: None }];
        let mut node_ids = BTreeSet::from([self.node_id.clone()]);
        for answer in join_all(channels.iter().map(|(address, channel)| self.identify(*address, channel.clone()))).await
        {
            match answer {
                Err(status) => others.push(status),
                // This node itself, or one that has several addresses.
                Ok((node_id, ..)) if node_ids.contains(&node_id) => {}
                Ok((node_id, status, _)) if members.iter().any(|member| member.address == status.address) => {
                    node_ids.insert(node_id);
                    others.push(unhealthy(status.address, "another node advertises the same address"));
                }
                Ok((node_id, status, channel)) => {
                    node_ids.insert(node_id);
                    members.push(Member { address: status.address.clone(), channel: Some(channel) });
                    others.push(status);
                }
            }
        }
        if node_ids != self.view().node_ids && !self.names.is_empty() {
            tracing::info!(healthy = members.iter().map(|member| &member.address).join(","), "the cluster has changed");
        }
        *self.view.lock() =
            Arc::new(View { ownership: Arc::new(Ownership::new(members, self.store.shards())), others, node_ids });
        *began = Some(now);
    }
}

#[tonic::async_trait]
impl PeerService for Node {
    type ExpandStream = BoxStream<'static, Result<ExpandResponse, Status>>;

    async fn identify(&self, request: Request<IdentifyRequest>) -> Result<Response<IdentifyResponse>, Status> {
        let (peers, caller) = (&self.peers, &request.get_ref().node_id);
        if !peers.view().node_ids.contains(caller) {
            peers.stranger.notify_one();
        }
        Ok(Response::new(IdentifyResponse {
            node_id: peers.node_id.clone(),
            store_id: self.store.id(),
            status: Some(peers.own_status()),
        }))
    }

    async fn run_task(&self, request: Request<RunTaskRequest>) -> Result<Response<RunTaskResponse>, Status> {
        Ok(Response::new(self.jobs.run_task(request.into_inner()).await?))
    }

    async fn list_runs(&self, request: Request<ListRunsRequest>) -> Result<Response<ListRunsResponse>, Status> {
        Ok(Response::new(self.jobs.list_runs(request.into_inner()).await?))
    }

    async fn expand(&self, request: Request<ExpandRequest>) -> Result<Response<Self::ExpandStream>, Status> {
        let round = timeout(self.limits.query_time, self.engine.expand(request.into_inner())).await;
        let parts =
            round.map_err(|_| too_long(self.limits.query_time))?.map_err(|error| Status::aborted(error.to_wire()))?;
        Ok(Response::new(stream::iter(parts).map(Ok).boxed()))
    }
}
