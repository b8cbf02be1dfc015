//! The runs of one job, and the edges that follow from them.
//!
//! Runs are ordered by the time of their earliest event. The *anchor* is the newest run that has completed and has
//! reported at least one input or output dataset. The job has an edge for each dataset that the anchor, or any newer
//! run, has reported. So the edges depend on which events have arrived, but not on the order of arrival.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, SecondsFormat};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Direction, Phase};

/// How many runs are kept individually. Older runs are merged into one [`Forgotten`].
pub(super) const MAX_RECENT_RUNS: usize = 32;

/// An edge of the job: its direction, and the dataset's id.
pub(super) type Link = (Direction, String);

/// The runs of one OpenLineage job. Its JSON is persisted with the job's artifact, as part of `Memo`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RunHistory {
    /// Every edge between the job and a dataset that any run has reported, sorted. Runs mostly report the same edges,
    /// so each run stores indexes into this list instead of copies.
    links: Vec<Link>,
    /// Oldest first.
    recent: Vec<JobRun>,
    forgotten: Option<Forgotten>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct JobRun {
    id: Option<String>,
    /// The times of the run's earliest and latest events.
    first: i64,
    last: i64,
    /// The greatest `eventType` among the run's events, in the order in which `Phase` lists them.
    phase: Phase,
    /// The edges that the run's events have reported, as indexes into `RunHistory::links`.
    named: BTreeSet<usize>,
}

/// A summary of the job's older runs, which have been dropped from `RunHistory::recent`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Forgotten {
    /// The time of the latest event of any run in this summary.
    last: i64,
    /// The edges that the job had after the runs in this summary, as indexes into `RunHistory::links`.
    named: BTreeSet<usize>,
}

impl JobRun {
    fn can_anchor(&self) -> bool {
        self.phase == Phase::Complete && !self.named.is_empty()
    }
}

impl RunHistory {
    /// Records an event, and returns the time at which its facets take effect.
    ///
    /// The result is the event's own time, capped to just before the next run began, so that an older run cannot
    /// overwrite a newer run's facets. For an event of a run that has been merged into `Forgotten`, the result is
    /// `i64::MIN`.
    pub(super) fn record(&mut self, id: Option<&str>, time: i64, phase: Phase, links: &[Link]) -> i64 {
        let known = self.recent.iter().position(|run| run.id.as_deref() == id && (id.is_some() || run.first == time));
        let mut run = match known {
            Some(at) => self.recent.remove(at),
            None if self.forgotten.as_ref().is_some_and(|forgotten| time <= forgotten.last) => return i64::MIN,
            None => JobRun { id: id.map(str::to_owned), first: time, last: time, phase, named: BTreeSet::new() },
        };
        run.first = run.first.min(time);
        run.last = run.last.max(time);
        run.phase = run.phase.max(phase);
        run.named.extend(self.links.len()..self.links.len() + links.len());
        self.links.extend_from_slice(links);
        let at = self.recent.partition_point(|other| (other.first, &other.id) < (run.first, &run.id));
        let newer = self.recent.get(at).map(|newer| newer.first.saturating_sub(1));
        self.recent.insert(at, run);
        if self.recent.len() > MAX_RECENT_RUNS {
            self.forget_oldest();
        }
        self.normalize_links();
        time.min(newer.unwrap_or(time))
    }

    /// The edges that the job should have.
    pub(super) fn edges(&self) -> BTreeSet<&Link> {
        let anchor = self.recent.iter().rposition(JobRun::can_anchor);
        let older = self.forgotten.iter().filter(|_| anchor.is_none()).map(|forgotten| &forgotten.named);
        let named = self.recent[anchor.unwrap_or(0)..].iter().map(|run| &run.named).chain(older);
        named.flatten().filter_map(|at| self.links.get(*at)).collect()
    }

    /// Identifies the newest completed run that reported a dataset (the *anchor*). Returns `(Some(id), None)` if the
    /// run has an id, and otherwise `(None, Some(time))`, with the time of its event.
    pub(super) fn anchor(&self) -> Option<(Option<&str>, Option<i64>)> {
        let anchor = self.recent.iter().rfind(|run| run.can_anchor())?;
        Some((anchor.id.as_deref(), anchor.id.is_none().then_some(anchor.first)))
    }

    /// The newest run, as the JSON of the job's attribute `run`.
    pub(super) fn newest(&self) -> Option<String> {
        let run = self.recent.iter().rfind(|run| run.id.is_some())?;
        let began =
            DateTime::from_timestamp_micros(run.first).map(|time| time.to_rfc3339_opts(SecondsFormat::AutoSi, true));
        Some(json!({"began": began, "id": run.id, "state": run.phase}).to_string())
    }

    fn forget_oldest(&mut self) {
        let run = self.recent.remove(0);
        let forgotten = self.forgotten.get_or_insert(Forgotten { last: run.last, named: BTreeSet::new() });
        if run.can_anchor() {
            forgotten.named.clear();
        }
        forgotten.last = forgotten.last.max(run.last);
        forgotten.named.extend(run.named);
    }

    /// Sorts `links`, drops its duplicates and the entries that no run refers to, and updates the runs' indexes to
    /// match. Two histories with the same runs and edges then compare equal.
    fn normalize_links(&mut self) {
        let links = std::mem::take(&mut self.links);
        let older = self.forgotten.iter_mut().map(|forgotten| &mut forgotten.named);
        let sets = self.recent.iter_mut().map(|run| &mut run.named).chain(older).collect_vec();
        let used: BTreeSet<usize> = sets.iter().flat_map(|set| set.iter().copied()).collect();
        let sorted: BTreeSet<&Link> = used.iter().filter_map(|at| links.get(*at)).collect();
        self.links = sorted.into_iter().cloned().collect();
        let moved: BTreeMap<_, _> =
            used.into_iter().filter_map(|at| Some((at, self.links.binary_search(links.get(at)?).ok()?))).collect();
        for set in sets {
            *set = set.iter().filter_map(|at| moved.get(at).copied()).collect();
        }
    }
}
