//! OpenLineage events as artifacts and edges.
//!
//! ```text
//! dataset:<namespace>:<name> ──input_of──▶ job:<namespace>:<name> ──produced──▶ dataset:<namespace>:<name>
//! ```
//!
//! Events come late, twice and at once, so none is taken as an order. Each is merged into the memos of the artifacts
//! that it names, by rules that a repeat cannot move: `runs` for edges, and `facets` for attributes. What is committed
//! is the difference that this makes.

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

/// An event that is known to be sound, without the parts that are not stored.
#[derive(Clone, Debug)]
pub struct Event {
    /// Microseconds since 1970 UTC.
    time: i64,
    phase: Phase,
    about: About,
}

#[derive(Clone, Debug)]
enum About {
    /// A job event is a run with no id, which begins and completes at once.
    Run {
        id: Option<String>,
        job: Entity,
        datasets: Vec<(Flow, Entity)>,
    },
    Dataset(Entity),
}

/// A job or a dataset, as one event describes it.
#[derive(Clone, Debug)]
struct Entity {
    id: String,
    namespace: String,
    name: String,
    /// Canonical JSON, or `None` for a facet that the event deletes.
    facets: BTreeMap<String, Option<String>>,
}

/// An `eventType`. Of two events with one time, the greater counts as the later.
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

/// What a dataset is to a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Flow {
    Input,
    Output,
}

impl Event {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        const OVERHEAD: usize = 128;

        let facet =
            |(name, json): (&String, &Option<String>)| OVERHEAD + name.len() + json.as_ref().map_or(0, String::len);
        let entity = |entity: &Entity| OVERHEAD + 2 * entity.id.len() + entity.facets.iter().map(facet).sum::<usize>();
        match &self.about {
            About::Run { job, datasets, .. } => {
                datasets.iter().map(|(_, dataset)| dataset).chain([job]).map(entity).sum()
            }
            About::Dataset(dataset) => entity(dataset),
        }
    }
}

/// A commit message for some events.
pub fn describe(events: &[Event]) -> String {
    const ID_BYTES: usize = 200;

    let (what, id) = match events {
        [Event { about: About::Run { id: Some(_), job, .. }, phase, .. }] => {
            (format!("{phase:?}").to_uppercase(), &job.id)
        }
        [Event { about: About::Run { job: entity, .. } | About::Dataset(entity), .. }] => {
            ("description".into(), &entity.id)
        }
        _ => return format!("OpenLineage: {} events", events.len()),
    };
    format!("OpenLineage: {what} of {}", &id[..id.floor_char_boundary(ID_BYTES)])
}
