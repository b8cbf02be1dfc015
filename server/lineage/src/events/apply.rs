//! Merges events into the artifacts that the store holds, and writes only what changed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use backsight_store::{ArtifactState, Result, StoreError, Transaction};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::facets::{Attrs, Stamps, UpdateTime};
use super::runs::{Link, RunHistory};
use super::{DATASET, Direction, Entity, Event, JOB, Subject};

const INPUT_OF: &str = "input_of";
const PRODUCED: &str = "produced";

/// The reads and writes that applying events needs. The methods mirror those of [`Transaction`], so that tests can use
/// a graph in memory.
#[allow(missing_docs)]
pub trait Graph {
    fn artifact(&mut self, id: &str) -> Result<Option<ArtifactState>>;
    fn successors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>>;
    fn predecessors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>>;
    fn put_artifact(&mut self, id: &str, type_name: &str, noted: &ArtifactState) -> Result<()>;
    fn put_edge(&mut self, edge: [&str; 3], delete: bool) -> Result<()>;
}

impl Graph for Transaction<'_> {
    fn artifact(&mut self, id: &str) -> Result<Option<ArtifactState>> {
        Transaction::artifact(self, id)
    }

    fn successors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        Transaction::successors(self, node, type_name)
    }

    fn predecessors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        Transaction::predecessors(self, node, type_name)
    }

    fn put_artifact(&mut self, id: &str, type_name: &str, noted: &ArtifactState) -> Result<()> {
        Transaction::put_artifact(self, id, type_name, noted)
    }

    fn put_edge(&mut self, edge: [&str; 3], delete: bool) -> Result<()> {
        Transaction::put_edge(self, edge, delete)
    }
}

/// The merge state that is stored with an artifact, beside its attributes. Its JSON is persisted, so it must stay
/// compatible.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Memo {
    stamps: Stamps,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    runs: Option<RunHistory>,
}

/// An artifact that the events name, with the changes that they have made to it so far.
struct PendingArtifact {
    attrs: Attrs,
    memo: Memo,
    /// The merge state (`memo`) as it was read from the store, or `None` if the store had none.
    before: Option<Memo>,
}

/// Merges `events` into `graph`. Writes nothing if they change nothing, as when they are repeats.
pub fn apply(events: &[Event], graph: &mut impl Graph) -> Result<()> {
    let mut pending = BTreeMap::new();
    for event in events.iter().sorted_by_key(|event| (event.time, event.phase)) {
        let mut when: UpdateTime = (event.time, event.time, event.phase);
        let entities: Vec<&Entity> = match &event.subject {
            Subject::Dataset(dataset) => vec![dataset],
            Subject::Run { id, job, datasets } => {
                let links = datasets.iter().map(|(direction, dataset)| (*direction, dataset.id.clone())).collect_vec();
                let runs = pending_artifact(&mut pending, &job.id, graph)?.memo.runs.get_or_insert_default();
                when.0 = runs.record(id.as_deref(), event.time, event.phase, &links);
                datasets.iter().map(|(_, dataset)| dataset).chain([job]).collect()
            }
        };
        for entity in entities {
            let PendingArtifact { attrs, memo, .. } = pending_artifact(&mut pending, &entity.id, graph)?;
            attrs.merge(&mut memo.stamps, entity, when);
        }
    }
    pending.into_iter().try_for_each(|(id, artifact)| write(id, artifact, graph))
}

/// The pending state of the artifact `id`, which is read from `graph` on first use.
fn pending_artifact<'a, 'b>(
    pending: &'b mut BTreeMap<&'a str, PendingArtifact>,
    id: &'a str,
    graph: &mut impl Graph,
) -> Result<&'b mut PendingArtifact> {
    let vacant = match pending.entry(id) {
        Entry::Occupied(known) => return Ok(known.into_mut()),
        Entry::Vacant(vacant) => vacant,
    };
    let ArtifactState { attrs, memo } = graph.artifact(id)?.unwrap_or_default();
    let before = (!memo.is_empty()).then(|| serde_json::from_slice::<Memo>(&memo));
    let before = before.transpose().map_err(|error| damaged(id, &error))?;
    let attrs = Attrs::parse(&attrs).map_err(|error| damaged(id, &error))?;
    Ok(vacant.insert(PendingArtifact { attrs, memo: before.clone().unwrap_or_default(), before }))
}

/// Writes an artifact, and also its edges if it is a job. Writes nothing if the events left the artifact's merge state
/// (`memo`) unchanged.
fn write(id: &str, PendingArtifact { mut attrs, memo, before }: PendingArtifact, graph: &mut impl Graph) -> Result<()> {
    if before.as_ref() == Some(&memo) {
        return Ok(());
    }
    if let Some(runs) = &memo.runs {
        attrs.set_run(runs.newest());
        write_edges(id, &before.and_then(|before| before.runs).unwrap_or_default(), runs, graph)?;
    }
    let bytes = serde_json::to_vec(&memo).map_err(|error| damaged(id, &error))?;
    let type_name = if memo.runs.is_some() { JOB } else { DATASET };
    graph.put_artifact(id, type_name, &ArtifactState { attrs: attrs.into_json(id)?, memo: bytes.into() })
}

/// Updates a job's stored edges to match `after`, its history of runs with the new events merged in. `before` is the
/// history without those events.
///
/// What is deleted depends on the *anchor*: the newest completed run that reported a dataset. If the anchor has
/// changed, every stored edge between the job and a dataset is deleted unless `after` has it. Otherwise an edge is
/// deleted only if `before` has it and `after` does not.
fn write_edges(job: &str, before: &RunHistory, after: &RunHistory, graph: &mut impl Graph) -> Result<()> {
    let (had, wanted) = (before.edges(), after.edges());
    let has_new_anchor = after.anchor().is_some() && after.anchor() != before.anchor();
    if had == wanted && !has_new_anchor {
        return Ok(());
    }
    let inputs = graph.predecessors(job, INPUT_OF)?.into_iter().map(|id| (Direction::Input, id));
    let outputs = graph.successors(job, PRODUCED)?.into_iter().map(|id| (Direction::Output, id));
    // Events link a job only to datasets. An edge to any other node must have been loaded by a user, so keep it.
    let is_dataset = |(_, id): &Link| id.split_once(':').is_some_and(|(kind, _)| kind == DATASET);
    let stored = inputs.chain(outputs).filter(is_dataset).collect_vec();
    let stored: BTreeSet<&Link> = stored.iter().collect();

    let stale = stored.difference(&wanted).filter(|link| has_new_anchor || had.contains(**link));
    let mut changes = stale.map(|link| (link, true)).chain(wanted.difference(&stored).map(|link| (link, false)));
    changes.try_for_each(|((direction, dataset), delete)| match direction {
        Direction::Input => graph.put_edge([dataset, INPUT_OF, job], delete),
        Direction::Output => graph.put_edge([job, PRODUCED, dataset], delete),
    })
}

fn damaged(id: &str, error: &serde_json::Error) -> StoreError {
    StoreError::Damaged { object: format!("the artifact `{id}`"), problem: error.to_string() }
}
