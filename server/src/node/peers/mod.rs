//! The other nodes: finding them, checking their health, and answering their calls.

mod gate;
mod standing;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use backsight_client::Token;
use backsight_planner::{Channel, Cluster, Member, Ownership, ancestry, position_message};
use backsight_proto::LogRequest;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::peer_service_server::PeerService;
use backsight_proto::{
    ExpandRequest, ExpandResponse, IdentifyRequest, IdentifyResponse, ListRunsRequest, ListRunsResponse, NodeStatus,
    RunTaskRequest, RunTaskResponse,
};
use backsight_store::{Ancestry, Entropy, Logseq, Machine, Store};
use futures::TryFutureExt;
use futures::future::join_all;
use futures::stream::{self, BoxStream, StreamExt};
pub(super) use gate::Gate;
use itertools::Itertools;
use parking_lot::Mutex;
use standing::{Standing, Witness};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tonic::body::Body;
use tonic::transport::{ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Response, Status};
use tower::{ServiceExt, service_fn};

use super::guard::Call;
use super::on_threads::too_long;
use super::serve::{CONNECTION_WINDOW, KEEPALIVE, STREAM_WINDOW};
use super::{Node, Security};
use crate::error::status;
use crate::telemetry;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// Nodes that cannot reach each other both ways stay strangers, and would otherwise set each other off without pause.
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
    standing: watch::Sender<Standing>,
    /// In microseconds since 1970 UTC.
    started: i64,
    token: Option<Token>,
    tls: Option<ClientTlsConfig>,
}

/// The cluster as the last check found it.
pub(super) struct View {
    pub ownership: Arc<Ownership>,
    /// Every node but this one, healthy or not.
    pub others: Vec<NodeStatus>,
    /// The address of a peer that runs another release, if one does.
    pub other_release: Option<String>,
    node_ids: BTreeSet<String>,
}

/// What a check found at one address.
enum Found {
    /// A node that has this one's history.
    Sharing {
        node_id: String,
        status: NodeStatus,
        channel: Channel,
        witness: Witness,
    },
    /// A node that serves another store, or another copy of this one.
    Differing {
        node_id: String,
        problem: &'static str,
        witness: Witness,
    },
    /// A node of another release. If it told its last commit, there is also whether this store has that commit.
    OtherRelease {
        problem: String,
        known: Option<(Witness, bool)>,
    },
    Nothing(String),
}

impl Peers {
    pub(super) fn new(store: Store, address: &str, names: Vec<String>, security: &Security) -> Self {
        let ownership =
            Arc::new(Ownership::new(vec![Member { address: address.to_owned(), channel: None }], store.shards()));
        let view = Mutex::new(Arc::new(View {
            ownership,
            others: Vec::new(),
            other_release: None,
            node_ids: BTreeSet::new(),
        }));
        let (node_id, address) = (Machine.unique_name(), address.to_owned());
        let token = security.tokens.as_ref().and_then(|tokens| tokens.own.clone());
        let tls = security.tls.as_ref().map(|tls| tls.towards_peers.clone());
        let standing = watch::Sender::new(if names.is_empty() { Standing::Serving } else { Standing::Undecided });
        let (checked, stranger) = Default::default();
        Self { started: store.now(), store, node_id, address, names, view, token, tls, checked, stranger, standing }
    }

    /// Whether the node is known to serve its cluster's store.
    pub(super) fn is_serving(&self) -> bool {
        *self.standing.borrow() == Standing::Serving
    }

    /// Fails if the node's store is not its cluster's. Until the first check of the peers, it waits.
    pub(super) async fn check_standing(&self) -> Result<(), Status> {
        let mut standing = self.standing.subscribe();
        let decided = standing.wait_for(|standing| *standing != Standing::Undecided).await;
        match decided.as_deref() {
            Ok(Standing::Aside(peer)) => Err(Status::unavailable(aside_because_of(peer))),
            _ => Ok(()),
        }
    }

    fn own_witness(&self) -> Witness {
        Witness {
            address: self.address.clone(),
            store_id: self.store.id(),
            logseq: self.store.known_logseq().0,
            started: self.started,
            is_aside: matches!(*self.standing.borrow(), Standing::Aside(_)),
        }
    }

    fn decide_standing(&self, sharing: &[Witness], differing: &[Witness]) {
        let before = self.standing.borrow().clone();
        let standing = standing::decide(&before, &self.own_witness(), sharing, differing);
        match (&before, &standing) {
            (Standing::Undecided | Standing::Serving, Standing::Aside(peer)) => {
                tracing::error!("{}", aside_because_of(peer))
            }
            (Standing::Aside(_), Standing::Serving) => tracing::info!("this node takes calls again"),
            _ => {}
        }
        self.standing.send_replace(standing);
    }

    pub(super) fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.lock())
    }

    pub(super) fn own_status(&self) -> NodeStatus {
        let (cache_bytes, cache_capacity) = self.store.cache_use();
        let version = env!("CARGO_PKG_VERSION").to_owned();
        let problem = match &*self.standing.borrow() {
            Standing::Aside(peer) => Some(aside_because_of(peer)),
            _ => None,
        };
        NodeStatus { address: self.address.clone(), problem, version, cache_bytes, cache_capacity }
    }

    /// Checks now and then, and at once when a node that it does not know has called. It never returns.
    pub(super) async fn watch(&self) {
        // On a copy that is up to date, a node would otherwise pass for a peer until it had taken a write.
        if !self.names.is_empty()
            && let Ok(Err(error)) = timeout(PATIENCE, self.store.upkeep().leave_mark()).await
        {
            tracing::warn!(%error, "this node cannot write to its store");
        }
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
            gate::sign(request.headers_mut());
            let is_shared_work = Call::of(&request).is_from_peer();
            let check = move |reply| if is_shared_work { gate::checked_reply(reply) } else { reply };
            channel.clone().oneshot(request).map_ok(check)
        })))
    }

    async fn identify(&self, address: SocketAddr, channel: Channel) -> Found {
        let request =
            IdentifyRequest { node_id: self.node_id.clone(), position: position_message(self.store.position()) };
        let ask = async {
            let peer = PeerServiceClient::new(channel.clone()).identify(request).await?.into_inner();
            let ancestry = ancestry(&self.store, peer.position.as_ref()).await.map_err(status)?;
            Ok::<_, Status>((peer, ancestry))
        };
        let (peer, ancestry) = match timeout(PATIENCE, ask).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(status)) if status.code() == Code::FailedPrecondition => {
                let known = timeout(PATIENCE, self.compare_last_commit(address, channel)).await;
                return Found::OtherRelease { problem: status.message().to_owned(), known: known.ok().flatten() };
            }
            Ok(Err(status)) => {
                let cause = std::iter::successors(std::error::Error::source(&status), |error| error.source()).last();
                return Found::Nothing(cause.map_or_else(|| status.message().to_owned(), ToString::to_string));
            }
            Err(_) => return Found::Nothing("it does not answer in time".into()),
        };
        let (node_id, status) = (peer.node_id, peer.status.unwrap_or_default());
        let witness = Witness {
            address: status.address.clone(),
            store_id: peer.position.unwrap_or_default().store_id,
            logseq: peer.logseq,
            started: peer.started,
            is_aside: peer.is_aside,
        };
        match ancestry {
            Ancestry::Shared if peer.shares_history => Found::Sharing { node_id, status, channel, witness },
            Ancestry::Unrelated => Found::Differing { node_id, problem: "it serves another store", witness },
            _ => Found::Differing { node_id, problem: "it serves another copy of this store", witness },
        }
    }

    /// Asks a node for its last commit as a client would, which every release answers. No two commits have one time.
    async fn compare_last_commit(&self, address: SocketAddr, channel: Channel) -> Option<(Witness, bool)> {
        let mut log = BacksightServiceClient::new(channel).log(LogRequest { last: Some(1) }).await.ok()?.into_inner();
        let theirs = log.message().await.ok()??.commits.pop()?;
        let is_shared = match self.store.latest().await.ok()?.at(Logseq(theirs.logseq)) {
            Ok(ours) => ours.commit_time().await.ok()? == theirs.time_micros,
            Err(_) => false,
        };
        // It may not know how to step aside, so it counts as the oldest node.
        let witness = Witness {
            address: address.to_string(),
            store_id: String::new(),
            logseq: theirs.logseq,
            started: i64::MIN,
            is_aside: false,
        };
        Some((witness, is_shared))
    }
}

fn aside_because_of(peer: &str) -> String {
    format!("this node takes no calls, since its store is not the one that its peer {peer} serves; check its --data")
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
        let (mut sharing, mut differing, mut other_release) = (Vec::new(), Vec::new(), None);
        let (before, answers) =
            (self.view(), join_all(channels.iter().map(|(address, channel)| self.identify(*address, channel.clone()))));
        for (address, found) in channels.keys().zip(answers.await) {
            match found {
                Found::Nothing(problem) => others.push(unhealthy(address, problem)),
                Found::OtherRelease { problem, known } => {
                    if let Some((witness, is_shared)) = known {
                        if is_shared { &mut sharing } else { &mut differing }.push(witness);
                    }
                    other_release = Some(address.to_string());
                    others.push(unhealthy(address, problem));
                }
                // This node itself, or one that has several addresses.
                Found::Sharing { node_id, .. } | Found::Differing { node_id, .. }
                    if !node_ids.insert(node_id.clone()) => {}
                Found::Differing { node_id, problem, witness } => {
                    if !before.node_ids.contains(&node_id)
                        || before.ownership.members().iter().any(|member| member.address == witness.address)
                    {
                        tracing::warn!(peer = %address, "a peer is left out: {problem}");
                    }
                    others.push(unhealthy(address, problem));
                    differing.push(witness);
                }
                Found::Sharing { status, .. } if members.iter().any(|member| member.address == status.address) => {
                    others.push(unhealthy(status.address, "another node advertises the same address"));
                }
                Found::Sharing { status, channel, witness, .. } => {
                    members.push(Member { address: status.address.clone(), channel: Some(channel) });
                    others.push(status);
                    sharing.push(witness);
                }
            }
        }
        if node_ids != before.node_ids && !self.names.is_empty() {
            tracing::info!(healthy = members.iter().map(|member| &member.address).join(","), "the cluster has changed");
        }
        let ownership = Arc::new(Ownership::new(members, self.store.shards()));
        *self.view.lock() = Arc::new(View { ownership, others, other_release, node_ids });
        self.decide_standing(&sharing, &differing);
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
        let ancestry = ancestry(&self.store, request.get_ref().position.as_ref()).await.map_err(status)?;
        let Witness { logseq, started, is_aside, .. } = peers.own_witness();
        Ok(Response::new(IdentifyResponse {
            node_id: peers.node_id.clone(),
            status: Some(peers.own_status()),
            position: position_message(self.store.position()),
            shares_history: ancestry == Ancestry::Shared,
            logseq,
            started,
            is_aside,
            ..IdentifyResponse::default()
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
