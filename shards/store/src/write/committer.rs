//! [`Committer`], the component of a store through which all writes and upkeep entries reach the log.

use std::fmt;
use std::sync::Arc;

use object_store::path::Path;

use super::presence::FileDates;
use super::queue::{APPEND_ATTEMPTS, Queue};
use crate::backend::Backend;
use crate::format::{Entry, SegmentFile, UpkeepEntry};
use crate::log::{Log, Manifest};
use crate::objects::{self, HISTORY};
use crate::uncommitted::naming;
use crate::{Result, StoreError, Uncommitted, WriteKey};

/// Makes commits: loads, transactions, and changes to indexes. Clones share one queue, so that their writes can share
/// a slot of the log.
#[derive(Clone)]
pub struct Committer {
    pub(crate) backend: Arc<Backend>,
    pub(crate) log: Arc<Log>,
    pub(crate) queue: Arc<Queue>,
    /// The idempotency key, if any. A clone that has a key is meant for a single write.
    pub(crate) key: Option<WriteKey>,
}

impl Committer {
    pub(crate) fn new(backend: &Arc<Backend>, log: &Arc<Log>) -> Self {
        Self { backend: Arc::clone(backend), log: Arc::clone(log), queue: Arc::default(), key: None }
    }

    pub(crate) fn keyed(&self, key: Option<WriteKey>) -> Self {
        Self { key, ..self.clone() }
    }

    /// Makes sure that the commits read so far will survive a power cut.
    ///
    /// Call this before acknowledging a write that needed no commit because its effect was already in the store.
    pub async fn make_durable(&self) -> Result<()> {
        self.log.make_durable().await
    }

    /// Appends the entry that `make` builds from the newest manifest. Appends nothing if `make` returns `None`.
    pub(crate) async fn append_upkeep(
        &self,
        make: impl Fn(&Manifest) -> Option<UpkeepEntry>,
    ) -> Result<Option<UpkeepEntry>> {
        self.append_upkeep_naming(None, make).await
    }

    /// Like [`Self::append_upkeep`], for an entry that refers to some of `files`.
    pub(crate) async fn append_upkeep_naming(
        &self,
        files: Option<&Uncommitted>,
        make: impl Fn(&Manifest) -> Option<UpkeepEntry>,
    ) -> Result<Option<UpkeepEntry>> {
        if make(&self.log.known()).is_none() {
            return Ok(None);
        }
        self.backend.clock.synchronize().await?;
        let mut dates = FileDates::default();
        let _turn = self.queue.turn().await;
        for _ in 0..APPEND_ATTEMPTS {
            let base = self.log.known();
            let Some(upkeep) = make(&base) else { return Ok(None) };
            let upkeep = UpkeepEntry { time: self.backend.clock.now(), previous_slot: base.last_upkeep_slot, ..upkeep };
            let named = Vec::from_iter(files.map(|files| (files, upkeep.new_files())));
            for (files, paths) in &named {
                dates.check(files, &base, paths, &[]).await?;
            }
            if naming(&named, self.log.append(&base, Entry::Upkeep(upkeep.clone()))).await? {
                return Ok(Some(upkeep));
            }
        }
        Err(StoreError::Unavailable(format!("other writers took {APPEND_ATTEMPTS} slots first; nothing was changed")))
    }
}

impl UpkeepEntry {
    fn new_files(&self) -> Vec<Path> {
        let segments = self.merged.iter().flat_map(|run| &run.segments).filter_map(|segment| segment.file.as_ref());
        let page = self.page.iter().map(|page| objects::path(HISTORY, &page.name));
        segments.map(SegmentFile::path).chain(page).collect()
    }
}

impl fmt::Debug for Committer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Committer").field("key", &self.key).finish_non_exhaustive()
    }
}
