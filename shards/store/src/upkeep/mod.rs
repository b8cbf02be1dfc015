//! Keeps a store fast and small. Nothing here takes a logseq or changes an answer.

mod backup;
mod compact;
mod sweep;
mod verify;

use std::time::Duration;

pub use backup::Copied;
pub use compact::Compacted;
pub use sweep::Grace;
pub use verify::{Damage, Verified};

use object_store::path::Path;

use crate::format::{Entry, SegmentFile, Upkeep};
use crate::log::Manifest;
use crate::objects::{self, HISTORY};
use crate::write::APPEND_ATTEMPTS;
use crate::{Feature, Features, Logseq, Result, Store, StoreError};

/// How often a serving node looks for files to remove.
const SWEEP_PERIOD: Duration = Duration::from_secs(60 * 60);

/// How long a serving node waits after upkeep fails.
const RETRY_PERIOD: Duration = Duration::from_secs(10);

impl Store {
    /// Does upkeep after each commit of this process, and sweeps now and then. It never returns.
    pub async fn tend(&self) {
        let mut sweeps = tokio::time::interval_at(tokio::time::Instant::now() + SWEEP_PERIOD, SWEEP_PERIOD);
        loop {
            let outcome = tokio::select! {
                () = self.changed.notified() => self.maintain().await.map(drop),
                _ = sweeps.tick() => self.sweep(Grace::default()).await.map(drop),
            };
            if let Err(error) = outcome {
                tracing::warn!(%error, "upkeep failed");
                tokio::time::sleep(RETRY_PERIOD).await;
            }
        }
    }

    /// Does the upkeep that is due and waits for it, as a process should that has committed and will soon end.
    pub async fn settle(&self) -> Result<()> {
        let outcome = async {
            // Without a serving node nothing else would sweep. History is paged seldom enough to serve as the timer.
            if self.maintain().await?.paged_history {
                self.sweep(Grace::default()).await?;
            }
            Ok(())
        };
        let outcome = outcome.await;
        self.log.settle().await;
        outcome
    }

    /// Gives up the contents that only snapshots older than `before` need. Their files go after a grace period.
    ///
    /// Returns the oldest snapshot that has all its contents, and how many files were removed now.
    #[tracing::instrument(skip(self))]
    pub async fn expire(&self, before: Logseq) -> Result<(Logseq, u64)> {
        self.snapshot(before).await?;
        let expire = |manifest: &Manifest| {
            (manifest.oldest_whole() < before).then(|| Upkeep { expire_before: Some(before.0), ..<_>::default() })
        };
        self.objects.with_reserve(|| self.append_upkeep(expire)).await?;
        let removed = self.sweep(Grace::default()).await?;
        Ok((self.log.known().oldest_whole(), removed))
    }

    /// Turns features on, after which releases that lack them refuse the store. Returns all that are then on.
    #[tracing::instrument(skip(self))]
    pub async fn enable(&self, features: &[Feature]) -> Result<Features> {
        let enable = |manifest: &Manifest| {
            let off = features.iter().filter(|feature| !manifest.features.has(**feature));
            let features: Vec<_> = off.map(Feature::to_string).collect();
            (!features.is_empty()).then(|| Upkeep { features, ..Upkeep::default() })
        };
        self.log.latest().await?;
        if self.append_upkeep(enable).await?.is_none() {
            self.log.make_durable().await?;
        }
        Ok(self.log.known().features.clone())
    }

    /// Adds an empty slot to the log, so that this store can be told from a copy that was until now the same.
    pub async fn leave_mark(&self) -> Result<()> {
        self.append_upkeep(|_| Some(Upkeep::default())).await.map(drop)
    }

    /// Puts in the log what `make` makes of the newest manifest, unless that is nothing.
    pub(crate) async fn append_upkeep(&self, make: impl Fn(&Manifest) -> Option<Upkeep>) -> Result<Option<Upkeep>> {
        self.append_upkeep_naming(None, make).await
    }

    /// The same, for upkeep that names some of `files`.
    async fn append_upkeep_naming(
        &self,
        files: Option<&crate::Uncommitted>,
        make: impl Fn(&Manifest) -> Option<Upkeep>,
    ) -> Result<Option<Upkeep>> {
        if make(&self.log.known()).is_none() {
            return Ok(None);
        }
        self.clock.synchronize().await?;
        let (mut dates, _turn) = (crate::write::Dates::default(), self.queue.turn().await);
        for _ in 0..APPEND_ATTEMPTS {
            let base = self.log.known();
            let Some(upkeep) = make(&base) else { return Ok(None) };
            let upkeep = Upkeep { time: self.now(), previous_slot: base.last_upkeep_slot, ..upkeep };
            let named = Vec::from_iter(files.map(|files| (files, upkeep.new_files())));
            for (files, paths) in &named {
                dates.check(files, &base, paths, &[]).await?;
            }
            if crate::uncommitted::naming(&named, self.log.append(&base, Entry::Upkeep(upkeep.clone()))).await? {
                return Ok(Some(upkeep));
            }
        }
        Err(StoreError::Unavailable(format!("other writers took {APPEND_ATTEMPTS} slots first; nothing was changed")))
    }
}

impl Upkeep {
    fn new_files(&self) -> Vec<Path> {
        let segments = self.merged.iter().flat_map(|run| &run.segments).filter_map(|segment| segment.file.as_ref());
        let page = self.page.iter().map(|page| objects::path(HISTORY, &page.name));
        segments.map(SegmentFile::path).chain(page).collect()
    }
}
