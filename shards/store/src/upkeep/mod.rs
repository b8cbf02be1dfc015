//! *Upkeep* keeps a store fast and small: it compacts runs, expires old contents, sweeps unneeded files, verifies and
//! backs up. Upkeep makes no commits, so it uses no logseqs, and it does not change query results.

mod backup;
mod compact;
mod sweep;
mod verify;

use std::sync::Arc;
use std::time::Duration;

pub use backup::Copied;
pub use compact::Compacted;
pub use sweep::Grace;
use tokio::sync::Mutex;
pub use verify::{Damage, Verified};

use crate::backend::Backend;
use crate::format::UpkeepEntry;
use crate::log::{Log, Manifest};
use crate::{Committer, Contents, Feature, Features, Logseq, Result};

/// How often a serving node looks for files to remove.
const SWEEP_PERIOD: Duration = Duration::from_secs(60 * 60);

/// How long a serving node waits after upkeep fails.
const RETRY_PERIOD: Duration = Duration::from_secs(10);

/// Compacts, expires, sweeps, checks and copies a store.
pub struct Upkeep {
    backend: Arc<Backend>,
    log: Arc<Log>,
    committer: Committer,
    contents: Contents,
    /// Held while this process compacts.
    compacting: Mutex<()>,
}

impl Upkeep {
    pub(crate) fn new(committer: &Committer, contents: &Contents) -> Self {
        Self {
            backend: Arc::clone(&committer.backend),
            log: Arc::clone(&committer.log),
            committer: committer.clone(),
            contents: contents.clone(),
            compacting: Mutex::default(),
        }
    }

    /// Does upkeep after each commit of this process, and sweeps now and then. It never returns.
    pub async fn run_in_background(&self) {
        let mut sweeps = tokio::time::interval_at(tokio::time::Instant::now() + SWEEP_PERIOD, SWEEP_PERIOD);
        loop {
            let outcome = tokio::select! {
                () = self.committer.queue.changed.notified() => self.maintain().await.map(drop),
                _ = sweeps.tick() => self.sweep(Grace::default()).await.map(drop),
            };
            if let Err(error) = outcome {
                tracing::warn!(%error, "upkeep failed");
                tokio::time::sleep(RETRY_PERIOD).await;
            }
        }
    }

    /// Does the upkeep that is due, and waits for it. A process that has committed calls this before it exits.
    pub async fn run_due(&self) -> Result<()> {
        let outcome = async {
            // The hourly sweep runs only in a serving node, and this store may have none. So also sweep here, but only
            // when compaction has just moved old commit summaries to a history page. That happens seldom, so most
            // commands do not pay for a sweep.
            if self.maintain().await?.paged_history {
                self.sweep(Grace::default()).await?;
            }
            Ok(())
        };
        let outcome = outcome.await;
        self.log.wait_for_checkpoint().await;
        outcome
    }

    /// Expires the contents that only snapshots older than `before` need. Their files are removed after a grace period.
    ///
    /// Returns the oldest snapshot that has all its contents, and how many files were removed now.
    #[tracing::instrument(skip(self))]
    pub async fn expire(&self, before: Logseq) -> Result<(Logseq, u64)> {
        self.log.covering(before).await?.check_has(before)?;
        let expire = |manifest: &Manifest| {
            (manifest.oldest_whole() < before).then(|| UpkeepEntry { expire_before: Some(before.0), ..<_>::default() })
        };
        self.backend.objects.with_reserve(|| self.committer.append_upkeep(expire)).await?;
        let removed = self.sweep(Grace::default()).await?;
        Ok((self.log.known().oldest_whole(), removed))
    }

    /// Turns features on, after which releases that lack them refuse the store. Returns all the features that are on
    /// afterwards.
    #[tracing::instrument(skip(self))]
    pub async fn enable(&self, features: &[Feature]) -> Result<Features> {
        let enable = |manifest: &Manifest| {
            let off = features.iter().filter(|feature| !manifest.features.has(**feature));
            let features: Vec<_> = off.map(Feature::to_string).collect();
            (!features.is_empty()).then(|| UpkeepEntry { features, ..UpkeepEntry::default() })
        };
        self.log.latest().await?;
        if self.committer.append_upkeep(enable).await?.is_none() {
            self.log.make_durable().await?;
        }
        Ok(self.log.known().features.clone())
    }

    /// Appends an empty slot to the log. The slot has a random id, so afterwards this store can be told apart from any
    /// copy of it, even a copy that was up to date.
    pub async fn leave_mark(&self) -> Result<()> {
        self.committer.append_upkeep(|_| Some(UpkeepEntry::default())).await.map(drop)
    }
}
