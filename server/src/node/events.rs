//! Commits OpenLineage events, whether they come by gRPC or by HTTP.

use backsight_lineage::events::{self, Event};
use backsight_proto::load_open_lineage_request::Step;
use backsight_proto::{LineageEvent, LoadOpenLineageRequest, LoadOpenLineageResponse};
use backsight_store::Store;
use futures::StreamExt;
use tonic::{Status, Streaming};

use super::Node;
use crate::error::status;
use crate::{Error, Result};

/// The most events that one blocking task parses.
const PARSED_TOGETHER: usize = 16;

pub(super) async fn load(
    node: &Node,
    steps: Streaming<LoadOpenLineageRequest>,
) -> Result<LoadOpenLineageResponse, Status> {
    let mut arrived = steps.ready_chunks(PARSED_TOGETHER);
    let mut events = Vec::new();
    let mut bytes = 0;
    while let Some(requests) = arrived.next().await {
        let mut texts = Vec::new();
        let mut finish = None;
        for request in requests {
            match (request?.step, &finish) {
                (Some(Step::Event(event)), None) => texts.push(event),
                (Some(Step::Finish(last)), None) => finish = Some(last),
                _ => return Err(Status::invalid_argument("a load of events is any number of `event`, then `finish`")),
            }
        }
        let parsed = tokio::task::spawn_blocking(move || texts.iter().map(parse).collect::<Result<Vec<_>>>());
        let parsed = parsed.await.map_err(status)??;
        bytes += parsed.iter().map(Event::bytes).sum::<usize>();
        if bytes > node.limits.query_memory {
            return Err(Status::resource_exhausted("the events do not fit in --query-memory; load fewer at once"));
        }
        events.extend(parsed);
        if let Some(finish) = finish {
            return Ok(commit(&node.store, events, &finish.message).await?);
        }
    }
    Err(Status::invalid_argument("the load ended without `finish`, so nothing was committed"))
}

pub(crate) fn parse(event: &LineageEvent) -> Result<Event> {
    event.json.parse().map_err(|problem| Error::mistake(&event.place, problem))
}

/// Makes one commit, unless the events change nothing.
pub(super) async fn commit(store: &Store, events: Vec<Event>, message: &str) -> Result<LoadOpenLineageResponse> {
    let message = if message.is_empty() { events::describe(&events) } else { message.to_owned() };
    let loaded = store.committer().transact(&message, move |transaction| events::apply(&events, transaction)).await?;
    Ok(LoadOpenLineageResponse { logseq: loaded.logseq.0, committed: loaded.commits > 0 })
}
