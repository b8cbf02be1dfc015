//! One poll of one dataset: reads what is new in `raw/`, seals parts, saves the agg manifest, and commits to the store.
//!
//! The store is read before the folders. So the folders' state is at least as new as the store's, and a commit never
//! takes the table back to an earlier state.

mod head;
mod label;
mod quiet;
mod read;
mod seal;
mod survey;

use std::collections::{BTreeMap, HashSet};

use backsight_store::{STAGING, Store};
use tokio_util::sync::CancellationToken;

use self::quiet::Quiet;
use self::survey::Draft;
use crate::folder::{Folder, MANIFEST, fingerprint};
use crate::limits::POLL_ATTEMPTS;
use crate::raw::{self, Slice};
use crate::registry::Registry;
use crate::{AggError, Dataset, FAILURES, Failure, Host, KLINES, Options, Result, Root};
use crate::{failures, failures_schema, klines_schema};

/// What a poll did to a dataset, and the dataset's state afterwards.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// Parts that this poll sealed.
    pub sealed_parts: usize,
    /// Rows in the parts that this poll sealed.
    pub sealed_rows: u64,
    /// Sealed parts in all, including earlier ones.
    pub parts: usize,
    /// Slices in the head.
    pub head_slices: usize,
    /// Every slice that is currently failed, by hash.
    pub failed: BTreeMap<String, Failure>,
    /// The logseq of this poll's last commit.
    pub committed: Option<u64>,
}

/// What a packer keeps about a dataset between polls. It is small, whatever the size of the dataset.
#[derive(Default)]
pub(crate) struct Memory {
    /// Whether `agg/` has been cleared of abandoned writes, or emptied for a rebuild.
    is_prepared: bool,
    /// Whether a poll has run to its end. `rebuild` and `retry_failed` apply only until then.
    is_caught_up: bool,
    quiet: Option<Quiet>,
}

pub(crate) struct Poll<'a> {
    dataset: &'a Dataset,
    store: &'a Store,
    options: &'a Options,
    host: &'a dyn Host,
    stop: &'a CancellationToken,
    raw: Folder,
    agg: Folder,
    klines: Registry,
    failures: Registry,
    report: Report,
}

impl<'a> Poll<'a> {
    pub(crate) fn new(
        (root, store, dataset): (&Root, &'a Store, &'a Dataset),
        options: &'a Options,
        host: &'a dyn Host,
        stop: &'a CancellationToken,
    ) -> Self {
        let (raw, agg) = (Folder::raw(root, dataset), Folder::agg(root, dataset));
        let klines = Registry::new(store, dataset, KLINES, klines_schema());
        let failures = Registry::new(store, dataset, FAILURES, failures_schema());
        Self { dataset, store, options, host, stop, raw, agg, klines, failures, report: Report::default() }
    }

    /// Polls the dataset, starting again whenever another packer wins a race.
    #[tracing::instrument(skip_all, fields(dataset = %self.dataset))]
    pub(crate) async fn run(mut self, memory: &mut Memory) -> Result<Report> {
        self.klines.replaces_all = self.options.rebuild && !memory.is_caught_up;
        let mut outcome = Err(AggError::Raced);
        for _ in 0..POLL_ATTEMPTS {
            outcome = self.attempt(memory).await;
            if !matches!(outcome, Err(AggError::Raced)) {
                break;
            }
        }
        self.klines.discard().await;
        self.failures.discard().await;
        outcome.map(|()| Report { committed: self.committed(), ..self.report })
    }

    fn committed(&self) -> Option<u64> {
        self.klines.committed.max(self.failures.committed)
    }

    async fn attempt(&mut self, memory: &mut Memory) -> Result<()> {
        let snapshot = self.store.latest().await?;
        self.klines.look(&snapshot);
        self.failures.look(&snapshot);
        if let Some(quiet) = memory.quiet.take()
            && quiet.still_holds(self).await?
        {
            self.report = memory.quiet.insert(quiet).report.clone();
            return Ok(());
        }

        let Some((raw_manifest, slices)) = self.raw_slices().await? else { return Ok(()) };
        if !memory.is_prepared {
            self.agg.empty(if self.options.rebuild { "" } else { STAGING }).await?;
            memory.is_prepared = true;
        }
        let mut draft = Draft::survey(&self.agg, self.dataset, self.store.now()).await?;
        let unpacked = draft.manifest().unpacked(slices);
        let files = read::fingerprints(&self.raw, &unpacked, &draft.manifest().agg_failed).await?;
        let retries = self.options.retry_failed && !memory.is_caught_up;
        let due = due(&unpacked, &draft.manifest().agg_failed, |slice| Some(&files.get(&slice.hash)?.1), retries);
        let unpacked: HashSet<_> = unpacked.iter().map(|slice| &slice.hash).collect();
        draft.forget_failures(|hash| !unpacked.contains(hash));

        let packed = self.pack(&mut draft, due, &files).await;
        if matches!(packed, Err(AggError::Raced)) {
            return Err(AggError::Raced);
        }
        // Save even if packing failed, so that the manifest lists the parts sealed before the failure.
        let saved = draft.save(&self.agg).await;
        let head = packed?;
        saved?;
        (self.report.parts, self.report.failed) = (draft.manifest().parts.len(), draft.manifest().agg_failed.clone());
        let Some(head) = head else { return Ok(()) };

        let message = if self.klines.replaces_all { "Rebuild" } else { "Pack" };
        self.klines.commit(&[label::of_sealed(draft.manifest()), head].concat(), message).await?;
        self.register_failures().await?;
        memory.is_caught_up = true;
        if self.committed().is_none() {
            memory.quiet = draft.as_found().map(|found| Quiet::new(self, raw_manifest, found, files));
        }
        Ok(())
    }

    /// The raw manifest's fingerprint and slices, or `None` if the fetcher has not written it yet.
    async fn raw_slices(&self) -> Result<Option<(String, Vec<Slice>)>> {
        let Some((file, bytes)) = self.raw.get(MANIFEST).await? else { return Ok(None) };
        let slices = tokio::task::spawn_blocking(move || raw::slices(&bytes)).await?;
        Ok(Some((fingerprint(Some(&file)), slices.map_err(|error| self.raw.malformed(MANIFEST, error))?)))
    }

    /// Seals every full batch, and stages each part that the store lacks. Returns the head's labels, or `None` if the
    /// poll was stopped.
    async fn pack(&mut self, draft: &mut Draft, due: Vec<&Slice>, files: &read::Files) -> Result<Option<Vec<String>>> {
        let (partial, eligible): (Vec<_>, Vec<_>) = due.into_iter().partition(|slice| slice.is_partial);
        self.stage_sealed(draft).await?;
        self.report.head_slices = 0;
        let mut head = Vec::new();
        if let Some(label) = self.staged_tail(draft, &eligible) {
            head.push(label);
        } else {
            let tail = self.seal(draft, &eligible).await?;
            if self.stop.is_cancelled() {
                return Ok(None);
            }
            head.extend(self.stage_tail(draft, tail).await?);
        }
        head.extend(self.stage_partial(draft, &partial, files).await?);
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

/// The slices worth trying: those that have not failed, or whose files have changed since.
fn due<'a, 'f>(
    unpacked: &'a [Slice],
    failed: &BTreeMap<String, Failure>,
    fingerprint: impl Fn(&Slice) -> Option<&'f String>,
    retry_failed: bool,
) -> Vec<&'a Slice> {
    let would_fail_again =
        |slice: &Slice| failed.get(&slice.hash).is_some_and(|failure| fingerprint(slice) == Some(&failure.fingerprint));
    unpacked.iter().filter(|slice| retry_failed || !would_fail_again(slice)).collect()
}
