//! The coordinator's calls to other nodes in one round of a graph traversal.
//!
//! Each process gives graph nodes its own numbers, so at first a graph node is sent as its text id. A large answer also
//! carries *lessons*: messages that list the id for each of a range of the sender's numbers. The coordinator caches
//! these in a *peer dictionary* for later rounds and queries. A graph node in the dictionary is then sent as a number
//! in both directions, and neither side hashes or copies its id. The peer keeps no state.

use std::sync::Arc;

use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{ExpandRequest, ExpandResponse, StepRun};
use backsight_runtime::{QueryError, RemoteShards, Result};
use backsight_store::{NodeId, PeerDictionary, Reader, ShardId};
use futures::TryFutureExt;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::names::{self, MESSAGE_BYTES};

/// The most graph nodes in one request.
const REQUEST_NODES: usize = 4 << 20;

pub(super) struct ExpandCalls<'a> {
    reader: &'a Reader,
    /// The fields that every request shares. Each call adds the graph nodes to expand.
    request: &'a ExpandRequest,
    running: JoinSet<Result<(ExpandCall, Vec<ExpandResponse>)>>,
}

struct ExpandCall {
    share: RemoteShards,
    frontier: Vec<NodeId>,
    peer_dictionary: Option<Arc<PeerDictionary>>,
}

impl<'a> ExpandCalls<'a> {
    pub(super) fn new(reader: &'a Reader, request: &'a ExpandRequest) -> Self {
        Self { reader, request, running: JoinSet::new() }
    }

    /// Asks the peer that owns `share` for the neighbours of the graph nodes in `frontier`.
    pub(super) fn start(&mut self, share: RemoteShards, frontier: Vec<NodeId>) {
        self.send(ExpandCall { peer_dictionary: self.reader.peer_dictionary(&share.address), share, frontier });
    }

    fn send(&mut self, call: ExpandCall) {
        let mut requests = Vec::new();
        let mut base = self.request.clone();
        base.numbering = call.peer_dictionary.as_ref().map_or(0, |peer_dictionary| peer_dictionary.epoch());
        for nodes in call.frontier.chunks(REQUEST_NODES) {
            let (mut numbers, spelled) = call
                .peer_dictionary
                .as_ref()
                .map_or_else(|| (Vec::new(), nodes.to_vec()), |peer_dictionary| peer_dictionary.theirs(nodes));
            // `known` tells the peer how many dictionary entries this node has, and must cover every number in the
            // request. Another query may be adding entries, so count them only after the ids have been converted to
            // numbers.
            base.known =
                call.peer_dictionary.as_ref().map(|peer_dictionary| peer_dictionary.counts()).unwrap_or_default();
            numbers.sort_unstable();
            for ids in names::pack(self.reader, &spelled, MESSAGE_BYTES) {
                requests.push(ExpandRequest {
                    frontier: Some(ids),
                    frontier_gaps: names::gaps(&std::mem::take(&mut numbers)),
                    wants_lessons: requests.is_empty() && self.reader.has_room_to_learn(),
                    ..base.clone()
                });
            }
        }
        let exchange = exchange(call.share.clone(), requests).map_ok(|answers| (call, answers));
        self.running.spawn(exchange.in_current_span());
    }

    /// Waits for the answers, and passes the graph nodes in each to `arrive`. Returns the peers' metrics.
    pub(super) fn finish(mut self, mut arrive: impl FnMut(Vec<NodeId>)) -> Result<Vec<StepRun>> {
        let mut work = Vec::new();
        while let Some(answered) =
            (!self.running.is_empty()).then(|| Handle::current().block_on(self.running.join_next())).flatten()
        {
            let (call, answers) = answered??;
            let address = &call.share.address;
            if let Some(numbering) = answers.iter().find_map(|answer| answer.renumbered) {
                self.reader.peer_dictionary_for(address, numbering);
                self.send(ExpandCall { peer_dictionary: None, ..call });
                continue;
            }
            for ExpandResponse { reached, work: part, reached_gaps, lesson, .. } in answers {
                arrive(names::unpack(self.reader, reached.as_ref())?);
                if !reached_gaps.is_empty() {
                    let nodes = call
                        .peer_dictionary
                        .as_ref()
                        .and_then(|peer_dictionary| peer_dictionary.ours(&names::numbers(reached_gaps)));
                    arrive(nodes.ok_or_else(names::unknown_number)?);
                }
                if let Some(lesson) = lesson {
                    let nodes = names::unpack(self.reader, lesson.names.as_ref())?;
                    self.reader.peer_dictionary_for(address, lesson.numbering).learn(
                        ShardId(lesson.shard),
                        lesson.first,
                        &nodes,
                    );
                }
                let shards = || call.share.shards.iter().map(|shard| shard.0).collect();
                work.extend(part.map(|part| StepRun { node: address.clone(), shards: shards(), ..part }));
            }
        }
        Ok(work)
    }
}

async fn exchange(share: RemoteShards, requests: Vec<ExpandRequest>) -> Result<Vec<ExpandResponse>> {
    let mut client = PeerServiceClient::new(share.channel);
    let mut answers = Vec::new();
    let failed = |status: tonic::Status| QueryError::from_wire(&format!("{}: {}", share.address, status.message()));
    for request in requests {
        let mut parts = client.expand(request).await.map_err(failed)?.into_inner();
        while let Some(part) = parts.message().await.map_err(failed)? {
            answers.push(part);
        }
    }
    Ok(answers)
}
