//! Cluster membership: finding this node's *peers*, the other nodes that `--peers` names, and checking their health.
//!
//! A *check* resolves the names, calls `Identify` at each address, and replaces the [`ClusterView`]. A peer becomes a
//! *member*, and so owns shards, only if it runs the same release, can read its store, and has the same history there.

mod gate;
mod service;
mod serving;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use backsight_client::Token;
use backsight_planner::{Channel, Cluster, Member, Ownership, QueryError, ancestry, position_message};
use backsight_proto::LogRequest;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{IdentifyRequest, NodeStatus};
use backsight_store::{Ancestry, Entropy, Logseq, Machine, Store};
use futures::TryFutureExt;
use futures::future::join_all;
pub(super) use gate::Gate;
use itertools::Itertools;
use parking_lot::Mutex;
use serving::{NodeSummary, ServingState};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tonic::body::Body;
use tonic::transport::{ClientTlsConfig, Endpoint};
use tonic::{Code, Status};
use tower::{ServiceExt, service_fn};

use super::Security;
use super::guard::Call;
use super::serve::{CONNECTION_WINDOW, KEEPALIVE};
use crate::error::status;
use crate::telemetry;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// The minimum pause between checks. A call from an unknown node triggers a check. If that node can reach this node but
/// not the reverse, it stays unknown, and without a pause its calls could trigger checks continuously.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// The HTTP/2 flow-control window for a peer's reply. A stalled query leaves this much unread for each stage that it has
/// sent, and no query's account is charged for that memory.
const REPLY_WINDOW: u32 = 1 << 20;

/// How long a peer's name may take to resolve, and how long the peer may then take to answer.
const PEER_TIMEOUT: Duration = Duration::from_secs(3);

/// The most channels that are kept to nodes that `--peers` does not name.
const MAX_STRANGERS: usize = 256;

pub(super) struct Peers {
    store: Store,
    node_id: String,
    address: String,
    /// The peers' `HOST:PORT`s, as `--peers` gave them.
    names: Vec<String>,
    view: Mutex<Arc<ClusterView>>,
    /// When the last health check of the peers began, and a channel to each address that it found. The lock is held
    /// throughout a check.
    checked: tokio::sync::Mutex<(Option<Instant>, BTreeMap<SocketAddr, Channel>)>,
    /// Notified when this node is called by a node that the last check of the peers did not find.
    unknown_caller: Notify,
    /// Channels to nodes that this node does not count as members, but must call to run another coordinator's stage.
    strangers: Mutex<BTreeMap<String, Channel>>,
    state: watch::Sender<ServingState>,
    /// Whether this node's last readiness check failed to read the store.
    lacks_store: watch::Sender<bool>,
    /// When this node started, in microseconds since 1970 UTC.
    started: i64,
    token: Option<Token>,
    tls: Option<ClientTlsConfig>,
}

/// The cluster as the last check found it.
pub(super) struct ClusterView {
    pub ownership: Arc<Ownership>,
    /// Every node but this one, healthy or not.
    pub others: Vec<NodeStatus>,
    /// The address of a peer that runs another release, if one does.
    pub other_release: Option<String>,
    node_ids: BTreeSet<String>,
}

/// What a check found at one address.
enum PeerCheck {
    /// A node whose store has the same history as this node's.
    Sharing {
        node_id: String,
        status: NodeStatus,
        channel: Channel,
        summary: NodeSummary,
        lacks_store: bool,
    },
    /// A node that serves another store, or another copy of this one.
    Differing {
        node_id: String,
        problem: &'static str,
        summary: NodeSummary,
    },
    /// A node that runs a different release. `known` is set if the node reported its last commit. The `bool` in `known`
    /// says whether the local store has that commit too.
    OtherRelease {
        problem: String,
        known: Option<(NodeSummary, bool)>,
    },
    Unreachable(String),
}

impl Peers {
    pub(super) fn new(store: Store, address: &str, names: Vec<String>, security: &Security) -> Self {
        let ownership =
            Arc::new(Ownership::new(vec![Member { address: address.to_owned(), channel: None }], store.shards()));
        let view = Mutex::new(Arc::new(ClusterView {
            ownership,
            others: Vec::new(),
            other_release: None,
            node_ids: BTreeSet::new(),
        }));
        let node_id = Machine.unique_name();
        let address = address.to_owned();
        let token = security.tokens.as_ref().and_then(|tokens| tokens.own.clone());
        let tls = security.tls.as_ref().map(|tls| tls.towards_peers.clone());
        let state = watch::Sender::new(if names.is_empty() { ServingState::Serving } else { ServingState::Undecided });
        let (checked, unknown_caller, strangers, lacks_store) = Default::default();
        Self {
            started: store.now(),
            store,
            node_id,
            address,
            names,
            view,
            token,
            tls,
            checked,
            unknown_caller,
            strangers,
            state,
            lacks_store,
        }
    }

    /// Whether this node accepts clients' calls, which it does once it has found that its store is the cluster's store.
    pub(super) fn is_serving(&self) -> bool {
        *self.state.borrow() == ServingState::Serving
    }

    /// Fails if this node's store differs from the store that its cluster serves. Waits for the first check of the
    /// peers, if that check has not finished.
    pub(super) async fn check_serving(&self) -> Result<(), Status> {
        let mut state = self.state.subscribe();
        let decided = state.wait_for(|state| *state != ServingState::Undecided).await;
        match decided.as_deref() {
            Ok(ServingState::Aside(peer)) => Err(Status::unavailable(aside_because_of(peer))),
            _ => Ok(()),
        }
    }

    fn lacks_store(&self) -> bool {
        *self.lacks_store.borrow()
    }

    pub(super) fn watch_lacks_store(&self) -> watch::Receiver<bool> {
        self.lacks_store.subscribe()
    }

    /// Records whether this node can read its store. While it cannot, its peers leave it out of their queries.
    pub(super) fn set_lacks_store(&self, lacks_store: bool) {
        match (self.lacks_store.send_replace(lacks_store), lacks_store) {
            (false, true) => tracing::error!("this node cannot read its store"),
            (true, false) => tracing::info!("this node can read its store again"),
            _ => {}
        }
    }

    fn own_summary(&self) -> NodeSummary {
        NodeSummary {
            address: self.address.clone(),
            store_id: self.store.id(),
            logseq: self.store.known_logseq().0,
            started: self.started,
            is_aside: matches!(*self.state.borrow(), ServingState::Aside(_)),
        }
    }

    fn decide_state(&self, sharing: &[NodeSummary], differing: &[NodeSummary]) {
        let before = self.state.borrow().clone();
        let state = serving::decide(&before, &self.own_summary(), sharing, differing);
        match (&before, &state) {
            (ServingState::Undecided | ServingState::Serving, ServingState::Aside(peer)) => {
                tracing::error!("{}", aside_because_of(peer))
            }
            (ServingState::Aside(_), ServingState::Serving) => tracing::info!("this node takes calls again"),
            _ => {}
        }
        self.state.send_replace(state);
    }

    pub(super) fn view(&self) -> Arc<ClusterView> {
        Arc::clone(&self.view.lock())
    }

    pub(super) fn own_status(&self) -> NodeStatus {
        let (cache_bytes, cache_capacity) = self.store.cache_use();
        let version = env!("CARGO_PKG_VERSION").to_owned();
        let problem = match &*self.state.borrow() {
            ServingState::Aside(peer) => Some(aside_because_of(peer)),
            _ => self.lacks_store().then(|| "it cannot read its store".to_owned()),
        };
        NodeStatus { address: self.address.clone(), problem, version, cache_bytes, cache_capacity }
    }

    /// Checks the peers periodically, and at once when an unknown node has called. It never returns.
    pub(super) async fn watch(&self) {
        // First append an empty entry to the store's log, which makes the store differ from any copy of it. Otherwise a
        // node that runs on an up-to-date copy would be accepted as a member until its first write.
        if !self.names.is_empty()
            && let Ok(Err(error)) = timeout(PEER_TIMEOUT, self.store.upkeep().leave_mark()).await
        {
            tracing::warn!(%error, "this node cannot write to its store");
        }
        loop {
            self.recheck().await;
            tokio::time::sleep(MIN_CHECK_INTERVAL).await;
            drop(timeout(CHECK_PERIOD, self.unknown_caller.notified()).await);
        }
    }

    /// Resolves the peers' names. Returns each address with its name, and an unhealthy status for each name that did
    /// not resolve.
    async fn resolve(&self) -> (BTreeMap<SocketAddr, String>, Vec<NodeStatus>) {
        let resolve = async |name: &String| match timeout(PEER_TIMEOUT, tokio::net::lookup_host(name)).await {
            Ok(Ok(addresses)) => Ok(addresses.map(|address| (address, name.clone())).collect_vec()),
            Ok(Err(error)) => Err(unhealthy(name, error)),
            Err(_) => Err(unhealthy(name, "its name does not resolve in time")),
        };
        let (found, lost): (Vec<_>, _) = join_all(self.names.iter().map(resolve)).await.into_iter().partition_result();
        (found.into_iter().flatten().collect(), lost)
    }

    /// A channel to `address`. With TLS, the peer's certificate must be for the host in `name`.
    fn connect(&self, address: impl std::fmt::Display, name: &str) -> Result<Channel, tonic::transport::Error> {
        let mut endpoint =
            Endpoint::from_shared(format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" }))?
                .connect_timeout(PEER_TIMEOUT)
                .tcp_nodelay(true)
                .initial_stream_window_size(REPLY_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .http2_keep_alive_interval(KEEPALIVE / 5)
                .keep_alive_timeout(KEEPALIVE);
        if let Some(tls) = self.tls.clone() {
            let host = name.rsplit_once(':').map_or(name, |(host, _)| host).trim_matches(['[', ']']);
            endpoint = endpoint.tls_config(tls.domain_name(host).timeout(PEER_TIMEOUT))?;
        }
        let channel = endpoint.connect_lazy();
        let token = self.token.clone();
        Ok(Channel::new(service_fn(move |mut request: http::Request<Body>| {
            token.iter().for_each(|token| token.sign(request.headers_mut()));
            telemetry::inject_context(request.headers_mut());
            gate::add_release_header(request.headers_mut());
            let is_shared_work = Call::of(&request).is_from_peer();
            let check = move |reply| if is_shared_work { gate::checked_reply(reply) } else { reply };
            channel.clone().oneshot(request).map_ok(check)
        })))
    }

    async fn identify(&self, address: SocketAddr, channel: Channel) -> PeerCheck {
        let request =
            IdentifyRequest { node_id: self.node_id.clone(), position: position_message(self.store.position()) };
        let ask = async {
            let peer = PeerServiceClient::new(channel.clone()).identify(request).await?.into_inner();
            let ancestry = ancestry(&self.store, peer.position.as_ref()).await.map_err(status)?;
            Ok::<_, Status>((peer, ancestry))
        };
        let (peer, ancestry) = match timeout(PEER_TIMEOUT, ask).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(status)) if status.code() == Code::FailedPrecondition => {
                let known = timeout(PEER_TIMEOUT, self.compare_last_commit(address, channel)).await;
                return PeerCheck::OtherRelease { problem: status.message().to_owned(), known: known.ok().flatten() };
            }
            Ok(Err(status)) => {
                let cause = std::iter::successors(std::error::Error::source(&status), |error| error.source()).last();
                return PeerCheck::Unreachable(cause.map_or_else(|| status.message().to_owned(), ToString::to_string));
            }
            Err(_) => return PeerCheck::Unreachable("it does not answer in time".into()),
        };
        let node_id = peer.node_id;
        let status = peer.status.unwrap_or_default();
        let summary = NodeSummary {
            address: status.address.clone(),
            store_id: peer.position.unwrap_or_default().store_id,
            logseq: peer.logseq,
            started: peer.started,
            is_aside: peer.is_aside,
        };
        match ancestry {
            Ancestry::Shared if peer.shares_history => {
                PeerCheck::Sharing { node_id, status, channel, summary, lacks_store: peer.lacks_store }
            }
            Ancestry::Unrelated => PeerCheck::Differing { node_id, problem: "it serves another store", summary },
            _ => PeerCheck::Differing { node_id, problem: "it serves another copy of this store", summary },
        }
    }

    /// Fetches a node's last commit through the client API, which every release supports. Returns a summary of the
    /// node, and whether this store has the same commit. Commits are compared by their times, which are unique.
    async fn compare_last_commit(&self, address: SocketAddr, channel: Channel) -> Option<(NodeSummary, bool)> {
        let mut log = BacksightServiceClient::new(channel).log(LogRequest { last: Some(1) }).await.ok()?.into_inner();
        let theirs = log.message().await.ok()??.commits.pop()?;
        let is_shared = match self.store.latest().await.ok()?.at(Logseq(theirs.logseq)) {
            Ok(ours) => ours.commit_time().await.ok()? == theirs.time_micros,
            Err(_) => false,
        };
        // When two nodes' stores differ, one of them must refuse clients' calls, and in a tie the older node keeps
        // serving. A node of another release may be unable to refuse calls, so give it the earliest possible start
        // time.
        let summary = NodeSummary {
            address: address.to_string(),
            store_id: String::new(),
            logseq: theirs.logseq,
            started: i64::MIN,
            is_aside: false,
        };
        Some((summary, is_shared))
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

    fn channel(&self, address: &str) -> backsight_planner::Result<Channel> {
        let ownership = self.ownership();
        // The address comes from a URL, which has the host in lower case.
        let member = ownership.members().iter().find(|member| member.address.eq_ignore_ascii_case(address));
        let mut strangers = self.strangers.lock();
        if let Some(channel) = member.and_then(|member| member.channel.as_ref()).or(strangers.get(address)) {
            return Ok(channel.clone());
        }
        let channel = self.connect(address, address);
        let channel = channel.map_err(|error| QueryError::Lost(format!("cannot call {address}: {error}")))?;
        if strangers.len() == MAX_STRANGERS {
            strangers.clear();
        }
        strangers.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }

    fn trace_headers(&self, span: &tracing::Span) -> http::HeaderMap {
        let mut headers = http::HeaderMap::new();
        span.in_scope(|| telemetry::inject_context(&mut headers));
        headers
    }

    async fn recheck(&self) {
        let asked = Instant::now();
        let (began, channels) = &mut *self.checked.lock().await;
        if began.is_some_and(|began| began > asked) {
            return;
        }
        let now = Instant::now();
        let (addresses, mut others) = self.resolve().await;
        let channel = |(address, name): (SocketAddr, String)| {
            let channel = channels.get(&address).cloned().map_or_else(|| self.connect(address, &name), Ok);
            channel.map(|channel| (address, channel)).map_err(|error| others.push(unhealthy(address, error))).ok()
        };
        *channels = addresses.into_iter().filter_map(channel).collect();

        let mut members = vec![Member { address: self.address.clone(), channel: None }];
        let mut node_ids = BTreeSet::from([self.node_id.clone()]);
        let mut sharing = Vec::new();
        let mut differing = Vec::new();
        let mut other_release = None;
        let before = self.view();
        let answers = join_all(channels.iter().map(|(address, channel)| self.identify(*address, channel.clone())));
        for (address, found) in channels.keys().zip(answers.await) {
            match found {
                PeerCheck::Unreachable(problem) => others.push(unhealthy(address, problem)),
                PeerCheck::OtherRelease { problem, known } => {
                    if let Some((summary, is_shared)) = known {
                        if is_shared { &mut sharing } else { &mut differing }.push(summary);
                    }
                    other_release = Some(address.to_string());
                    others.push(unhealthy(address, problem));
                }
                // The address is this node's own, or a second address of a node that has been counted.
                PeerCheck::Sharing { node_id, .. } | PeerCheck::Differing { node_id, .. }
                    if !node_ids.insert(node_id.clone()) => {}
                PeerCheck::Differing { node_id, problem, summary } => {
                    if !before.node_ids.contains(&node_id)
                        || before.ownership.members().iter().any(|member| member.address == summary.address)
                    {
                        tracing::warn!(peer = %address, "a peer is left out: {problem}");
                    }
                    others.push(unhealthy(address, problem));
                    differing.push(summary);
                }
                PeerCheck::Sharing { status, .. } if members.iter().any(|member| member.address == status.address) => {
                    others.push(unhealthy(status.address, "another node advertises the same address"));
                }
                PeerCheck::Sharing { status, channel, summary, lacks_store, .. } => {
                    members.extend(
                        (!lacks_store).then(|| Member { address: status.address.clone(), channel: Some(channel) }),
                    );
                    others.push(status);
                    sharing.push(summary);
                }
            }
        }
        let has_changed = node_ids != before.node_ids || members.len() != before.ownership.members().len();
        if has_changed && !self.names.is_empty() {
            tracing::info!(healthy = members.iter().map(|member| &member.address).join(","), "the cluster has changed");
        }
        let ownership = Arc::new(Ownership::new(members, self.store.shards()));
        *self.view.lock() = Arc::new(ClusterView { ownership, others, other_release, node_ids });
        self.decide_state(&sharing, &differing);
        *began = Some(now);
    }
}
