//! The write path: from a load, a transaction or a table change to a commit in the log.
//!
//! A writer first stores its files, without coordinating with other writers. It then submits a [`PendingWrite`], which
//! is *rebased* on the newest manifest: checked against that state, and turned into the log entry that would come next.
//! If another node takes the slot first, the write is rebased again. Writes that are waiting at the same time share one
//! slot ([`queue`]).

mod cascade;
mod committer;
mod conflict;
mod lease;
mod lineage;
mod load;
mod once;
mod pending_load;
mod presence;
mod queue;
mod reads;
mod spool;
mod transaction;
mod types;

use std::ops::RangeInclusive;
use std::time::Instant;

pub use committer::Committer;
pub use lease::Lease;
pub(crate) use lineage::Lineage;
pub use load::{Identity, Load, Loaded, Record};
use object_store::path::Path;
pub use once::{Landed, WriteKey};
pub(crate) use pending_load::PendingLoad;
use presence::FileDates;
pub use reads::ReadSet;
use tracing::Instrument;
pub use transaction::{ArtifactState, Transaction};

use crate::format::{SegmentFile, Write};
use crate::log::Manifest;
use crate::objects::{BLOBS, PARTS, names};
use crate::segment::{Caching, Fetch, RunWriter};
use crate::{Keyspace, Logseq, Result, Uncommitted};

/// A write that is not committed yet, and that can be rebased on any later manifest.
pub(crate) trait PendingWrite: Send + 'static {
    /// Builds the log entry that would follow `context.manifest`. The caller fills in the commit time. An entry with no
    /// commits means that there is nothing to write. This call blocks.
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write>;

    /// How many records the caller supplied.
    fn records(&self) -> u64 {
        0
    }

    /// Returns the files that the write refers to, other than those in its [`Uncommitted`]. Each path is paired with
    /// whether an earlier commit refers to that file too.
    fn other_files(&self) -> Vec<(Path, bool)> {
        Vec::new()
    }

    /// Whether the write leads to freeing space, and so may use the reserved space when the disk is full.
    fn frees_space(&self) -> bool {
        false
    }
}

/// The manifest that a write is rebased on, and the means to read and write runs.
pub(crate) struct RebaseContext<'a> {
    pub manifest: &'a Manifest,
    /// Whether everything in `manifest` is committed. False if it includes earlier writes that are waiting for the same
    /// slot. Those may lose the race for the slot, so results derived from such a manifest must not be kept for the
    /// next attempt.
    pub settled: bool,
    pub files: &'a Uncommitted,
    /// Reads segments for look-ups, and caches them.
    pub seek: Fetch,
    /// Reads segments for full scans, without caching them.
    pub pass: Fetch,
    /// A write that holds this lock may sort with a larger memory budget. The lock limits that to one write at a time.
    pub large_sort_lock: &'a parking_lot::Mutex<()>,
}

impl RebaseContext<'_> {
    pub(crate) fn sizes(&self) -> &crate::Sizes {
        &self.files.backend().settings.sizes
    }

    /// Begins a run, which stays inside the slot if it is small.
    pub(crate) fn run(&self, keyspace: Keyspace, logseqs: RangeInclusive<u64>) -> RunWriter<'_> {
        RunWriter::new(self.files, keyspace, logseqs, self.sizes().inline_bytes / self.manifest.shards.get() as usize)
    }
}

/// A pending write, with the state that lasts from one attempt at committing it to the next.
struct QueuedWrite {
    pending: Box<dyn PendingWrite>,
    files: Uncommitted,
    dates: FileDates,
    /// The encoded size of the write after its first rebase.
    bytes: usize,
    /// After this time the write stops waiting for leases.
    lease_deadline: Instant,
}

/// Why a write was left out of a slot.
enum Rejection {
    /// The write should wait for the lease with this id.
    Leased(String),
    Failed(crate::StoreError),
}

impl From<crate::StoreError> for Rejection {
    fn from(error: crate::StoreError) -> Self {
        Self::Failed(error)
    }
}

impl QueuedWrite {
    /// Builds the log entry that would follow `manifest`, and checks the idempotency key, the leases and the files.
    /// This call blocks.
    fn rebase(&mut self, manifest: &Manifest, settled: bool) -> Result<Write, Rejection> {
        let Committer { backend, queue, key, .. } = self.files.committer();
        let [seek, pass] = [Caching::Keep, Caching::Pass].map(|caching| backend.segments.fetch(caching));
        let context = RebaseContext {
            manifest,
            settled,
            files: &self.files,
            seek,
            pass,
            large_sort_lock: &queue.large_sort_lock,
        };
        key.iter().try_for_each(|key| key.check(&context))?;
        let mut write = self.pending.rebase(&context)?;
        if write.summary.commits.is_empty() {
            return Ok(write);
        }
        if let Some(lease) =
            lease::in_the_way(backend, manifest, &write).filter(|_| Instant::now() < self.lease_deadline)
        {
            return Err(Rejection::Leased(lease));
        }
        key.iter().try_for_each(|key| key.record_outcome(&context, &mut write, self.pending.records()))?;

        let (mut new, mut shared) = (self.own_files(&write), Vec::new());
        for (path, is_shared) in self.pending.other_files() {
            if is_shared { &mut shared } else { &mut new }.push(path);
        }
        if !new.is_empty() || !shared.is_empty() {
            backend.runtime().block_on(self.dates.check(&self.files, manifest, &new, &shared))?;
        }
        Ok(write)
    }

    /// The uncommitted files that `write` refers to. Any other files in `self.files` are scratch files, or segments
    /// from an earlier rebase.
    fn own_files(&self, write: &Write) -> Vec<Path> {
        let segments = write.runs.iter().flat_map(|run| &run.segments).filter_map(|segment| segment.file.as_ref());
        let others =
            self.files.paths().into_iter().filter(|path| names::is_in(PARTS, path) || names::is_in(BLOBS, path));
        segments.map(SegmentFile::path).chain(others).collect()
    }
}

/// Commits a write whose files are in `files`, and removes the files that the commit does not refer to.
///
/// Returns the write's last logseq. If there was nothing to write, returns the snapshot that the write was rebased on.
/// If the caller drops this future, a commit that is under way still continues, but a commit that is waiting for a
/// lease is abandoned.
pub(crate) async fn commit(files: &Uncommitted, pending: impl PendingWrite) -> Result<Logseq> {
    let committer = files.committer();
    let frees_space = pending.frees_space();
    let mut writer = QueuedWrite {
        pending: Box::new(pending),
        files: files.clone(),
        dates: FileDates::default(),
        bytes: 0,
        lease_deadline: Instant::now() + lease::LONGEST_WAIT,
    };
    let outcome = async {
        loop {
            let outcome;
            (writer, outcome) = tokio::spawn(queue::submit(writer).in_current_span()).await??;
            match outcome {
                Ok(logseq) => return Ok(logseq),
                Err(Rejection::Leased(id)) => {
                    let is_awaited =
                        |lease: &crate::format::Lease| lease.id == id && Instant::now() < writer.lease_deadline;
                    lease::wait_while(committer, is_awaited).await?;
                }
                Err(Rejection::Failed(error))
                    if frees_space && committer.backend.objects.make_room_after(&error).await => {}
                Err(Rejection::Failed(error)) => return Err(error),
            }
        }
    };
    let outcome = outcome.await;
    files.discard().await;
    outcome
}
