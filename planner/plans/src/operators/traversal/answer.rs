//! A peer's side of one round of a graph traversal. The coordinator sends a *frontier*, the graph nodes that the last
//! round reached, and this node answers with their neighbours. The `calls` module has the coordinator's side.

use backsight_proto::{ExpandRequest, ExpandResponse, Lesson};
use backsight_runtime::{Result, StepRecorder};
use backsight_scan::records::accelerations;
use backsight_store::{Logseq, NodeId, NodeSet, Numbered, Reader, Store};

use super::expander::Expander;
use super::names::{self, MESSAGE_BYTES, MESSAGE_NUMBERS};
use crate::plan::Walkable;

/// An answer that sends at least this many ids as text also carries *lessons*: entries for the coordinator's peer
/// dictionary, which let ids travel as numbers later. With fewer ids, the text costs less than the call itself, so
/// lessons would save little.
const LESSONS_FROM: usize = 1024;

/// Finds the neighbours of the graph nodes that a coordinator sent, for one round of a traversal.
pub async fn expand_for_peer(store: Store, request: ExpandRequest) -> Result<Vec<ExpandResponse>> {
    let reader = Reader::new(store.snapshot(Logseq(request.snapshot)).await?, accelerations(request.without));
    backsight_runtime::spawn_blocking(move || answer(&reader, request)).await?
}

fn answer(reader: &Reader, mut request: ExpandRequest) -> Result<Vec<ExpandResponse>> {
    if reader.epoch() != Some(request.numbering) {
        if !request.frontier_gaps.is_empty() {
            let renumbered = Some(reader.epoch().unwrap_or_default());
            return Ok(vec![ExpandResponse { renumbered, ..ExpandResponse::default() }]);
        }
        request.known.clear();
    }
    let known = reader.numbered().first(&request.known);
    let mut frontier = vec![Vec::new(); reader.snapshot().shards().get() as usize];
    let mut enter = |node: NodeId| frontier[reader.shard_of(node).index()].push(node);
    for number in names::numbers(std::mem::take(&mut request.frontier_gaps)) {
        enter(known.node(number).ok_or_else(names::unknown_number)?);
    }
    names::unpack(reader, request.frontier.as_ref())?.into_iter().for_each(enter);

    let expander = Expander::new(reader, &Walkable::parse(&request, reader.snapshot(), &mut Vec::new())?)?;
    let mut recorder = StepRecorder::unreported();
    let mut reached = NodeSet::default();
    for nodes in expander.expand(&mut frontier, &NodeSet::default(), &recorder.work)? {
        nodes.into_iter().for_each(|node| _ = reached.insert(node));
    }
    let mut numbers = Vec::new();
    let mut spelled = Vec::new();
    reached.for_each(|node| match known.node(node.number()) {
        Some(_) => numbers.push(node.number()),
        None => spelled.push(node),
    });
    recorder.rows = (numbers.len() + spelled.len()) as u64;

    let mut work = Some(recorder.counts());
    let of_ids = |ids| ExpandResponse { reached: Some(ids), work: work.take(), ..ExpandResponse::default() };
    let mut messages: Vec<_> = names::pack(reader, &spelled, MESSAGE_BYTES).into_iter().map(of_ids).collect();
    let of_numbers = |numbers| ExpandResponse { reached_gaps: names::gaps(numbers), ..ExpandResponse::default() };
    messages.extend(numbers.chunks(MESSAGE_NUMBERS).map(of_numbers));
    if request.wants_lessons && spelled.len() >= LESSONS_FROM {
        let of_lesson = |lesson| ExpandResponse { lesson: Some(lesson), ..ExpandResponse::default() };
        messages.extend(lessons(reader, &known, spelled.len() as u32).into_iter().map(of_lesson));
    }
    Ok(messages)
}

/// Builds *lessons*: messages that add entries to the coordinator's peer dictionary, which maps this process's numbers
/// for graph nodes to their ids. `known` is the entries that the coordinator already has, and they are skipped.
///
/// At most `count` entries are sent. The caller passes the number of ids that its answer already holds as text, so the
/// lessons at most double the number of ids in that answer.
fn lessons(reader: &Reader, known: &Numbered, mut count: u32) -> Vec<Lesson> {
    let Some(numbering) = reader.epoch() else { return Vec::new() };
    let all = reader.numbered();
    let mut lessons = Vec::new();
    for shard in reader.snapshot().shards().iter() {
        let mut first = known.count(shard);
        let nodes = all.nodes(shard, first..first.saturating_add(count));
        count -= nodes.len() as u32;
        for names in names::pack(reader, &nodes, MESSAGE_BYTES).into_iter().filter(|names| !names.lengths.is_empty()) {
            let next = first + names.lengths.len() as u32;
            lessons.push(Lesson { numbering, shard: shard.0, first, names: Some(names) });
            first = next;
        }
    }
    lessons
}
