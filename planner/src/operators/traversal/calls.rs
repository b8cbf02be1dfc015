//! The coordinator's calls to other nodes in one round.
//!
//! Each process numbers nodes its own way, so at first they travel as ids. A large answer comes with lessons in its
//! sender's numbers, which the coordinator keeps in a glossary for later rounds and queries. Nodes that the glossary has
//! travel as those numbers, in both directions, and neither side hashes or spells them. The other node keeps no state.

use std::sync::Arc;

use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{ExpandRequest, ExpandResponse, StepRun};
use backsight_store::{Glossary, NodeId, Reader, ShardId};
use futures::TryFutureExt;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::names::{self, MESSAGE_BYTES};
use crate::cluster::Share;
use crate::{QueryError, Result};

/// Nodes of a frontier that one node expands at a time.
const REQUEST_NODES: usize = 4 << 20;

pub(super) struct Calls<'a> {
    reader: &'a Reader,
    /// What every request says, but for its nodes.
    request: &'a ExpandRequest,
    running: JoinSet<Result<(Call, Vec<ExpandResponse>)>>,
}

struct Call {
    share: Share,
    frontier: Vec<NodeId>,
    glossary: Option<Arc<Glossary>>,
}

impl<'a> Calls<'a> {
    pub(super) fn new(reader: &'a Reader, request: &'a ExpandRequest) -> Self {
        Self { reader, request, running: JoinSet::new() }
    }

    /// Sends a node its share of the frontier.
    pub(super) fn start(&mut self, share: Share, frontier: Vec<NodeId>) {
        self.send(Call { glossary: self.reader.glossary(&share.address), share, frontier });
    }

    fn send(&mut self, call: Call) {
        let (mut requests, mut base) = (Vec::new(), self.request.clone());
        base.numbering = call.glossary.as_ref().map_or(0, |glossary| glossary.numbering());
        for nodes in call.frontier.chunks(REQUEST_NODES) {
            let (mut numbers, spelled) =
                call.glossary.as_ref().map_or_else(|| (Vec::new(), nodes.to_vec()), |glossary| glossary.theirs(nodes));
            // Another query may be teaching the glossary, so it is counted only once the frontier is translated.
            base.known = call.glossary.as_ref().map(|glossary| glossary.counts()).unwrap_or_default();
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

    /// Waits for the answers, and gives `arrive` the nodes that each has reached. Returns the work that they took.
    pub(super) fn finish(mut self, mut arrive: impl FnMut(Vec<NodeId>)) -> Result<Vec<StepRun>> {
        let mut work = Vec::new();
        while let Some(answered) =
            (!self.running.is_empty()).then(|| Handle::current().block_on(self.running.join_next())).flatten()
        {
            let (call, answers) = answered??;
            let address = &call.share.address;
            if let Some(numbering) = answers.iter().find_map(|answer| answer.renumbered) {
                self.reader.glossary_for(address, numbering);
                self.send(Call { glossary: None, ..call });
                continue;
            }
            for ExpandResponse { reached, work: part, reached_gaps, lesson, .. } in answers {
                arrive(names::unpack(self.reader, reached.as_ref())?);
                if !reached_gaps.is_empty() {
                    let nodes =
                        call.glossary.as_ref().and_then(|glossary| glossary.ours(&names::numbers(reached_gaps)));
                    arrive(nodes.ok_or_else(names::unknown_number)?);
                }
                if let Some(lesson) = lesson {
                    let nodes = names::unpack(self.reader, lesson.names.as_ref())?;
                    self.reader.glossary_for(address, lesson.numbering).learn(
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

async fn exchange(share: Share, requests: Vec<ExpandRequest>) -> Result<Vec<ExpandResponse>> {
    let (mut client, mut answers) = (PeerServiceClient::new(share.channel), Vec::new());
    let failed = |status: tonic::Status| QueryError::from_wire(&format!("{}: {}", share.address, status.message()));
    for request in requests {
        let mut parts = client.expand(request).await.map_err(failed)?.into_inner();
        while let Some(part) = parts.message().await.map_err(failed)? {
            answers.push(part);
        }
    }
    Ok(answers)
}
