//! Commits.
//!
//! A writer first stores its files, alone. What it then hands in is a [`PendingWrite`]: a write that can be placed after
//! whatever the log has become. Drafts that are waiting at the same time share one slot ([`queue`]).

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

/// A write that can be fitted onto whatever the log has become.
pub(crate) trait PendingWrite: Send + 'static {
    /// The write as the next after `context.manifest`, but for its time. With no commits it changes nothing. It blocks.
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write>;

    /// The records that its caller gave it.
    fn records(&self) -> u64 {
        0
    }

    /// The files that it names and that are not in its [`Uncommitted`], each with whether an earlier commit names it.
    fn other_files(&self) -> Vec<(Path, bool)> {
        Vec::new()
    }

    /// Whether it leads to freeing space, and so may use the reserve of a full disk.
    fn frees_space(&self) -> bool {
        false
    }
}

/// What a draft is fitted onto, and the means to do it.
pub(crate) struct RebaseContext<'a> {
    pub manifest: &'a Manifest,
    /// False if the manifest has writes that may yet lose their race, so that nothing learnt from it may be kept.
    pub settled: bool,
    pub files: &'a Uncommitted,
    /// For look-ups.
    pub seek: Fetch,
    /// For reading runs through.
    pub pass: Fetch,
    /// Held by the one write that may sort with more memory than others.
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

/// A draft on its way into the log.
struct QueuedWrite {
    pending: Box<dyn PendingWrite>,
    files: Uncommitted,
    dates: FileDates,
    /// The size of the write when it was first fitted.
    bytes: usize,
    /// From when it waits for no lease.
    lease_deadline: Instant,
}

/// Why a write has no place in a slot.
enum Rejection {
    /// It should wait for the lease with this id.
    Leased(String),
    Failed(crate::StoreError),
}

impl From<crate::StoreError> for Rejection {
    fn from(error: crate::StoreError) -> Self {
        Self::Failed(error)
    }
}

impl QueuedWrite {
    /// The write as the next after `manifest`. It blocks.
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

    /// Those of its uncommitted files that the write names. The rest are scratch, or segments of an earlier fitting.
    fn own_files(&self, write: &Write) -> Vec<Path> {
        let segments = write.runs.iter().flat_map(|run| &run.segments).filter_map(|segment| segment.file.as_ref());
        let others =
            self.files.paths().into_iter().filter(|path| names::is_in(PARTS, path) || names::is_in(BLOBS, path));
        segments.map(SegmentFile::path).chain(others).collect()
    }
}

/// Commits a draft whose files are in `files`, and removes those that the commit does not name.
///
/// Returns the write's last logseq, or if it changed nothing the snapshot at which it found that. A commit that is under
/// way goes on if the caller stops waiting, but one that is waiting for a lease does not.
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
