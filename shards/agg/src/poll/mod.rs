//! One poll of one dataset: reads what is new in `raw/`, writes parts and their manifest under `agg/`, and commits the
//! parts to the store.
//!
//! The store is read before `raw/` and `agg/`. So what the poll sees in those folders is at least as new as what it saw
//! in the store, and a commit never takes the table back to an earlier state.

mod head;
mod idle;
mod label;
mod read;
mod seal;
mod working_manifest;

use std::collections::{BTreeMap, HashSet};

use backsight_store::{STAGING, Store};
use tokio_util::sync::CancellationToken;

use self::idle::IdleState;
use self::working_manifest::WorkingManifest;
use crate::folder::{Folder, MANIFEST, fingerprint};
use crate::limits::POLL_ATTEMPTS;
use crate::raw::{self, Slice};
use crate::registry::PartRegistry;
use crate::{AggError, Dataset, FAILURES, Failure, KLINES, PackOptions, PackerHooks, Result, Root};
use crate::{failures, failures_schema, klines_schema};

/// What a poll did to a dataset, and the dataset's state afterwards.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PollReport {
    /// The number of parts that this poll sealed, that is, wrote permanently under `agg/`.
    pub sealed_parts: usize,
    /// Rows in the parts that this poll sealed.
    pub sealed_rows: u64,
    /// Sealed parts in all, including earlier ones.
    pub parts: usize,
    /// The number of slices that are held in provisional parts (the head), because they cannot yet go in a permanent
    /// part.
    pub head_slices: usize,
    /// Every slice that is currently failed, by hash.
    pub failed: BTreeMap<String, Failure>,
    /// The logseq of this poll's last commit.
    pub committed: Option<u64>,
}

/// What a packer keeps about a dataset between polls. It is small, whatever the size of the dataset.
#[derive(Default)]
pub(crate) struct DatasetState {
    /// Whether the one-time clean-up of `agg/` is done. It deletes the leftovers of interrupted writes or, for a
    /// rebuild, everything.
    is_prepared: bool,
    /// Whether a poll has run to its end. `rebuild` and `retry_failed` apply only until then.
    is_caught_up: bool,
    idle: Option<IdleState>,
}

pub(crate) struct Poll<'a> {
    dataset: &'a Dataset,
    store: &'a Store,
    options: &'a PackOptions,
    hooks: &'a dyn PackerHooks,
    stop: &'a CancellationToken,
    raw: Folder,
    agg: Folder,
    klines: PartRegistry,
    failures: PartRegistry,
    report: PollReport,
}

impl<'a> Poll<'a> {
    pub(crate) fn new(
        root: &Root,
        store: &'a Store,
        dataset: &'a Dataset,
        options: &'a PackOptions,
        hooks: &'a dyn PackerHooks,
        stop: &'a CancellationToken,
    ) -> Self {
        let raw = Folder::raw(root, dataset);
        let agg = Folder::agg(root, dataset);
        let klines = PartRegistry::new(store, dataset, KLINES, klines_schema());
        let failures = PartRegistry::new(store, dataset, FAILURES, failures_schema());
        Self { dataset, store, options, hooks, stop, raw, agg, klines, failures, report: PollReport::default() }
    }

    /// Polls the dataset, starting again whenever another packer wins a race.
    #[tracing::instrument(skip_all, fields(dataset = %self.dataset))]
    pub(crate) async fn run(mut self, state: &mut DatasetState) -> Result<PollReport> {
        self.klines.replaces_all = self.options.rebuild && !state.is_caught_up;
        let mut outcome = Err(AggError::Raced);
        for _ in 0..POLL_ATTEMPTS {
            outcome = self.attempt(state).await;
            if !matches!(outcome, Err(AggError::Raced)) {
                break;
            }
        }
        self.klines.discard().await;
        self.failures.discard().await;
        outcome.map(|()| PollReport { committed: self.committed(), ..self.report })
    }

    fn committed(&self) -> Option<u64> {
        self.klines.committed.max(self.failures.committed)
    }

    async fn attempt(&mut self, state: &mut DatasetState) -> Result<()> {
        let snapshot = self.store.latest().await?;
        self.klines.refresh(&snapshot);
        self.failures.refresh(&snapshot);
        if let Some(idle) = state.idle.take()
            && idle.still_holds(self).await?
        {
            self.report = state.idle.insert(idle).report.clone();
            return Ok(());
        }

        let Some((raw_manifest, slices)) = self.raw_slices().await? else { return Ok(()) };
        if !state.is_prepared {
            self.agg.remove_all(if self.options.rebuild { "" } else { STAGING }).await?;
            state.is_prepared = true;
        }
        let mut working = WorkingManifest::load(&self.agg, self.dataset, self.store.now()).await?;
        let unpacked = working.manifest().unpacked(slices);
        let files = read::fingerprints(&self.raw, &unpacked, &working.manifest().agg_failed).await?;
        let retries = self.options.retry_failed && !state.is_caught_up;
        let due = due(&unpacked, &working.manifest().agg_failed, &files, retries);
        let unpacked: HashSet<_> = unpacked.iter().map(|slice| &slice.hash).collect();
        working.forget_failures(|hash| !unpacked.contains(hash));

        let packed = self.pack(&mut working, due, &files).await;
        if matches!(packed, Err(AggError::Raced)) {
            return Err(AggError::Raced);
        }
        // Save even if packing failed, so that the manifest lists the parts sealed before the failure.
        let saved = working.save(&self.agg).await;
        let head = packed?;
        saved?;
        (self.report.parts, self.report.failed) =
            (working.manifest().parts.len(), working.manifest().agg_failed.clone());
        let Some(head) = head else { return Ok(()) };

        let message = if self.klines.replaces_all { "Rebuild" } else { "Pack" };
        self.klines.commit(&[label::of_sealed(working.manifest()), head].concat(), message).await?;
        self.register_failures().await?;
        state.is_caught_up = true;
        if self.committed().is_none() {
            state.idle = working.as_found().map(|found| IdleState::new(self, raw_manifest, found, files));
        }
        Ok(())
    }

    /// The raw manifest's fingerprint and slices, or `None` if the fetcher has not written it yet.
    async fn raw_slices(&self) -> Result<Option<(String, Vec<Slice>)>> {
        let Some((file, bytes)) = self.raw.get(MANIFEST).await? else { return Ok(None) };
        let slices = tokio::task::spawn_blocking(move || raw::slices(&bytes)).await?;
        Ok(Some((fingerprint(Some(&file)), slices.map_err(|error| self.raw.malformed(MANIFEST, error))?)))
    }

    /// Writes a permanent part for every full batch of complete slices, and copies each part that the store lacks into
    /// the store. Returns the labels of the provisional parts that hold the remaining slices, or `None` if the poll was
    /// stopped.
    async fn pack(
        &mut self,
        working: &mut WorkingManifest,
        due: Vec<&Slice>,
        files: &read::WatchedFiles,
    ) -> Result<Option<Vec<String>>> {
        let (partial, eligible): (Vec<_>, Vec<_>) = due.into_iter().partition(|slice| slice.is_partial);
        self.stage_sealed(working).await?;
        self.report.head_slices = 0;
        let mut head = Vec::new();
        if let Some(label) = self.staged_tail(working, &eligible) {
            head.push(label);
        } else {
            let tail = self.seal(working, &eligible).await?;
            if self.stop.is_cancelled() {
                return Ok(None);
            }
            head.extend(self.stage_tail(working, tail).await?);
        }
        head.extend(self.stage_partial(working, &partial, files).await?);
        Ok(Some(head).filter(|_| !self.stop.is_cancelled()))
    }

    async fn register_failures(&mut self) -> Result<()> {
        let wanted = Vec::from_iter(label::of_failures(&self.report.failed));
        if let Some(label) = wanted.first().filter(|label| !self.failures.has(label)) {
            self.failures.stage(label, failures::encode(self.dataset, &self.report.failed)?, &[]).await?;
        }
        self.failures.commit(&wanted, "Record the failed slices of").await
    }
}

/// The slices worth trying: those that have not failed, and those whose files have changed since they failed. With
/// `retry_failed`, all of them.
fn due<'a>(
    unpacked: &'a [Slice],
    failed: &BTreeMap<String, Failure>,
    files: &read::WatchedFiles,
    retry_failed: bool,
) -> Vec<&'a Slice> {
    let would_fail_again = |slice: &Slice| match (failed.get(&slice.hash), files.get(&slice.hash)) {
        (Some(failure), Some(file)) => failure.fingerprint == file.fingerprint,
        _ => false,
    };
    unpacked.iter().filter(|slice| retry_failed || !would_fail_again(slice)).collect()
}
