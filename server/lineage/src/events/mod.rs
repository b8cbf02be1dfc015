//! Turns OpenLineage events into artifacts and edges.
//!
//! In OpenLineage, a *job* is a recurring step of a pipeline, a *run* is one execution of a job, and an *event* reports
//! the state of a run and the *datasets* that it reads and writes. They are stored as:
//!
//! ```text
//! dataset:<namespace>:<name> ──input_of──▶ job:<namespace>:<name> ──produced──▶ dataset:<namespace>:<name>
//! ```
//!
//! Events can arrive late, twice or concurrently, so they cannot simply be applied in order of arrival. Instead, each
//! artifact has a *memo*, which is merge state stored beside the artifact's attributes. An event is merged into the
//! memo of every artifact that the event names, and merging the same event again changes nothing. The module `runs` has
//! the merge rules for edges, and `facets` has the rules for attributes. Only the resulting difference is committed.

mod apply;
mod facets;
mod parse;
mod runs;
mod split;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use apply::{Graph, apply};
pub use parse::BadEvent;
use serde::{Deserialize, Serialize};
pub use split::split;

const JOB: &str = "job";
const DATASET: &str = "dataset";

/// A validated event, without the fields that are not stored.
#[derive(Clone, Debug)]
pub struct Event {
    /// Microseconds since 1970 UTC.
    time: i64,
    phase: Phase,
    subject: Subject,
}

/// What an event describes.
#[derive(Clone, Debug)]
enum Subject {
    /// An event about a run. An event that names a job but no run is treated as a run with no id, which begins and
    /// completes at the same moment.
    Run {
        id: Option<String>,
        job: Entity,
        datasets: Vec<(Direction, Entity)>,
    },
    Dataset(Entity),
}

/// A job or a dataset, as one event describes it.
#[derive(Clone, Debug)]
struct Entity {
    id: String,
    namespace: String,
    name: String,
    /// The entity's OpenLineage facets (JSON objects that describe it), by name. Each is canonical JSON, or `None` if
    /// the event deletes the facet.
    facets: BTreeMap<String, Option<String>>,
}

/// An OpenLineage `eventType`. If two events have the same time, the one whose variant is listed later here counts as
/// the later event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Phase {
    Other,
    Start,
    Running,
    Abort,
    Fail,
    Complete,
}

impl Phase {
    /// The `eventType` as OpenLineage writes it.
    fn name(self) -> &'static str {
        match self {
            Self::Other => "OTHER",
            Self::Start => "START",
            Self::Running => "RUNNING",
            Self::Abort => "ABORT",
            Self::Fail => "FAIL",
            Self::Complete => "COMPLETE",
        }
    }
}

/// Whether a job reads a dataset or writes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Direction {
    Input,
    Output,
}

impl Event {
    /// An estimate of the memory that the event takes.
    pub fn bytes(&self) -> usize {
        const OVERHEAD: usize = 128;

        let facet =
            |(name, json): (&String, &Option<String>)| OVERHEAD + name.len() + json.as_ref().map_or(0, String::len);
        let entity = |entity: &Entity| OVERHEAD + 2 * entity.id.len() + entity.facets.iter().map(facet).sum::<usize>();
        match &self.subject {
            Subject::Run { job, datasets, .. } => {
                datasets.iter().map(|(_, dataset)| dataset).chain([job]).map(entity).sum()
            }
            Subject::Dataset(dataset) => entity(dataset),
        }
    }
}

/// A commit message for some events.
pub fn describe(events: &[Event]) -> String {
    const ID_BYTES: usize = 200;

    let (what, id) = match events {
        [Event { subject: Subject::Run { id: Some(_), job, .. }, phase, .. }] => (phase.name(), &job.id),
        [Event { subject: Subject::Run { job: entity, .. } | Subject::Dataset(entity), .. }] => {
            ("description", &entity.id)
        }
        _ => return format!("OpenLineage: {} events", events.len()),
    };
    format!("OpenLineage: {what} of {}", &id[..id.floor_char_boundary(ID_BYTES)])
}
