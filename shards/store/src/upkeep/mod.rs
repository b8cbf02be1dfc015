//! Keeps a store fast and small. Nothing here takes a logseq or changes an answer.

mod backup;
mod compact;
mod sweep;
mod verify;

use std::time::Duration;

pub use backup::Copied;
pub use compact::Compacted;
pub use verify::Verified;

use crate::format::{Entry, Upkeep};
use crate::log::Manifest;
use crate::write::CLAIM_ATTEMPTS;
use crate::{Logseq, Result, Store, StoreError};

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
                _ = sweeps.tick() => self.sweep().await.map(drop),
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
                self.sweep().await?;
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
        self.claim_upkeep(expire).await?;
        let removed = self.sweep().await?;
        Ok((self.log.known().oldest_whole(), removed))
    }

    /// Puts in the log what `fit` makes of the newest manifest, unless that is nothing.
    async fn claim_upkeep(&self, mut fit: impl FnMut(&Manifest) -> Option<Upkeep>) -> Result<Option<Upkeep>> {
        let _turn = self.queue.turn().await;
        for _ in 0..CLAIM_ATTEMPTS {
            let base = self.log.known();
            let Some(upkeep) = fit(&base) else { return Ok(None) };
            let upkeep = Upkeep { time: self.log.time_after(&base), previous_slot: base.last_upkeep_slot, ..upkeep };
            if self.log.claim(&base, Entry::Upkeep(upkeep.clone())).await? {
                return Ok(Some(upkeep));
            }
        }
        Err(StoreError::Unavailable(format!("other writers took {CLAIM_ATTEMPTS} slots first; nothing was changed")))
    }
}
