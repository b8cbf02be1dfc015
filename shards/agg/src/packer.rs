//! The loop over every dataset under a root.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::Duration;

use backsight_store::Store;
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use crate::poll::{DatasetState, Poll};
use crate::{AggError, Dataset, Failure, PollReport, Root};

/// How to pack.
#[derive(Clone, Debug)]
pub struct PackOptions {
    /// How many slices go into each permanent (sealed) part.
    pub batch_slices: NonZeroUsize,
    /// Empty each dataset's `agg/` before its first poll.
    pub rebuild: bool,
    /// In each dataset's first poll, also try the failed slices whose files have not changed.
    pub retry_failed: bool,
}

/// How long to wait between rounds. A round polls every dataset once.
#[derive(Clone, Copy, Debug)]
pub struct PollIntervals {
    /// The wait when no slice is waiting to go into a permanent part.
    pub idle: Duration,
    /// The wait when a dataset has slices that are not yet in a permanent part, or could not be packed.
    pub partial: Duration,
}

/// How a packer calls back into the program that runs it: to ask which datasets to pack, and to report progress.
pub trait PackerHooks: Sync {
    /// Whether this packer should poll the dataset. If two packers both say yes, they waste work but do no harm.
    fn owns(&self, _dataset: &Dataset) -> bool {
        true
    }

    /// Reports progress: of the `total` slices that were waiting, `done` have been packed into parts or have failed.
    fn progress(&self, _dataset: &Dataset, _done: usize, _total: usize) {}

    /// Called when a slice fails, unless the agg manifest already records the same failure.
    fn failed(&self, _dataset: &Dataset, _hash: &str, _failure: &Failure) {}

    /// A dataset has been polled.
    fn polled(&self, _dataset: &Dataset, _report: &PollReport) {}

    /// A dataset, or a folder that may hold datasets, was skipped. An error that persists from round to round is
    /// reported once.
    fn error(&self, _error: &str) {}

    /// Something looks like a mistake. Each warning is reported once.
    fn warn(&self, _warning: &str) {}
}

/// One poll of each dataset.
#[derive(Debug, Default)]
pub struct Round {
    /// The datasets that were polled.
    pub reports: Vec<(Dataset, PollReport)>,
    /// The errors of the datasets and folders that were skipped.
    pub errors: Vec<AggError>,
}

impl Round {
    /// How long to wait before the next round.
    pub(crate) fn sleep(&self, intervals: PollIntervals) -> Duration {
        let any = |count: fn(&PollReport) -> usize| self.reports.iter().any(|(_, report)| count(report) > 0);
        if any(|report| report.sealed_parts) {
            Duration::ZERO
        } else if any(|report| report.head_slices) || !self.errors.is_empty() {
            intervals.partial
        } else {
            intervals.idle
        }
    }
}

/// Packs the datasets under a root, and registers their parts in a store.
pub struct Packer {
    root: Root,
    store: Store,
    options: PackOptions,
    states: BTreeMap<Dataset, DatasetState>,
    /// The warnings that have been reported.
    warnings: BTreeSet<String>,
    /// The errors of the last round, which are not reported again.
    errors: BTreeSet<String>,
}

impl Packer {
    /// Creates a packer. It does no I/O until its first round.
    pub fn new(root: Root, store: Store, options: PackOptions) -> Self {
        Self { root, store, options, states: BTreeMap::new(), warnings: BTreeSet::new(), errors: BTreeSet::new() }
    }

    /// Polls each dataset once. When `stop` is cancelled, finishes the part being written and leaves the rest for the
    /// next start.
    pub async fn round(&mut self, hooks: &dyn PackerHooks, stop: &CancellationToken) -> Round {
        let (datasets, errors) = self.root.datasets().await;
        let mut round = Round { reports: Vec::new(), errors };
        for warning in mixed_sizes(&datasets).filter(|warning| self.warnings.insert(warning.clone())) {
            hooks.warn(&warning);
        }
        let mut reported = BTreeSet::new();
        let mut report_error = |error: String| {
            if !self.errors.contains(&error) {
                hooks.error(&error);
            }
            reported.insert(error);
        };
        round.errors.iter().for_each(|error| report_error(error.to_string()));
        for dataset in datasets.into_iter().filter(|dataset| !stop.is_cancelled() && hooks.owns(dataset)) {
            let poll = Poll::new(&self.root, &self.store, &dataset, &self.options, hooks, stop);
            match poll.run(self.states.entry(dataset.clone()).or_default()).await {
                Ok(report) => {
                    hooks.polled(&dataset, &report);
                    round.reports.push((dataset, report));
                }
                Err(error) => {
                    report_error(format!("{dataset}: {error}"));
                    round.errors.push(error);
                }
            }
        }
        self.errors = reported;
        round
    }

    /// Runs one round after another, until `stop` is cancelled.
    pub async fn run(&mut self, hooks: &dyn PackerHooks, intervals: PollIntervals, stop: &CancellationToken) {
        while !stop.is_cancelled() {
            let sleep = self.round(hooks, stop).await.sleep(intervals);
            stop.run_until_cancelled(tokio::time::sleep(sleep)).await;
        }
    }
}

/// Returns a warning for each source, symbol and interval that has datasets with different `limit`s (rows per slice).
fn mixed_sizes(datasets: &[Dataset]) -> impl Iterator<Item = String> {
    let alike = datasets.chunk_by(|a, b| (&a.source, &a.symbol, &a.interval) == (&b.source, &b.symbol, &b.interval));
    alike.filter(|alike| alike.len() > 1).map(|alike| {
        let Dataset { source, symbol, interval, .. } = &alike[0];
        let limits = alike.iter().map(|dataset| dataset.limit).join(" and ");
        format!(
            "{source}/{symbol}/{interval} has slices of {limits} rows, and klines holds the candles of each; \
             filter on slice_limit"
        )
    })
}
