//! Adds a slot to the log.
//!
//! A commit is acknowledged only after two steps. First, a put of its slot has returned, so the slot is durable.
//! Second, the slot has been read back as part of a log with no gap, so the slot is this writer's and every reader will
//! find it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Log, Manifest, read_slot};
use crate::features::BASE_VERSION;
use crate::format::{Entry, Genesis, Slot};
use crate::objects::{Created, LOG, Objects, envelope, numbered};
use crate::{Result, Settings, ShardCount, StoreError};

/// Limits on retrying the put of a slot, or reading it back: at most `ATTEMPTS` tries, and no retry once `PATIENCE` has
/// passed. These requests are retried because the writer must find out whether it has committed.
const ATTEMPTS: u32 = 5;
const PATIENCE: Duration = Duration::from_secs(30);

/// Before putting a slot, a writer checks the log for new slots, unless its last check is more recent than this. With a
/// stale view, it might reuse the number of a slot that was written and then lost, and so write into the middle of the
/// log.
const FRESH: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct State {
    /// The log has at least this many slots: this process has created the last of them, or found that it already
    /// existed.
    taken: AtomicU64,
    /// This many slots are known to be durable.
    durable: AtomicU64,
    /// A slot whose folder this process failed to sync.
    unsynced: tokio::sync::Mutex<Option<u64>>,
}

impl State {
    pub(super) fn is_taken(&self, number: u64) -> bool {
        number < self.taken.load(SeqCst)
    }
}

impl Log {
    /// Creates a log. Returns false if one already exists.
    pub(crate) async fn create(objects: &Objects, settings: &Settings, shards: ShardCount) -> Result<bool> {
        objects.prepare_for_commits().await?;
        let entry = Some(Entry::Genesis(Genesis { shards: shards.get() }));
        let genesis = Slot { id: settings.entropy.unique_name(), previous: String::new(), entry };
        match put(objects, 0, envelope::seal_as(BASE_VERSION, &numbered(LOG, 0), &genesis)).await? {
            Created::NotSynced(reason) => Err(StoreError::Unavailable(reason)),
            Created::Yes | Created::Taken => Ok(read_slot(objects, 0).await?.is_some_and(|slot| slot.id == genesis.id)),
        }
    }

    /// Tries to write the slot after `base`. If another writer got that slot, catches up with the log and returns
    /// false.
    pub(crate) async fn append(&self, base: &Manifest, entry: Entry) -> Result<bool> {
        self.objects.prepare_for_commits().await?;
        self.sync_again().await?;
        let number = base.next_slot;
        let is_fresh = self.known.lock().looked_at.0.elapsed() < FRESH;
        if number < if is_fresh { self.known() } else { self.latest().await? }.next_slot {
            return Ok(false);
        }

        let id = self.settings.entropy.unique_name();
        let slot = Slot { id, previous: base.last_slot_id.clone(), entry: Some(entry) };
        // Slots are permanent, so check that this one can be replayed before writing it.
        let mut next = base.clone();
        next.apply(&slot)?;
        let bytes = envelope::seal_as(next.features.format_version(), &numbered(LOG, number), &slot);
        let created = put(&self.objects, number, bytes).await?;
        self.check_synced(number, &created).await?;
        self.appends.taken.fetch_max(number + 1, SeqCst);

        let is_ours = match self.read_back(number, &slot.id).await {
            Ok(id) => id == slot.id,
            Err(error) => {
                let is_theirs =
                    matches!(read_slot(&self.objects, number).await, Ok(Some(found)) if found.id != slot.id);
                return Err(if is_theirs { error } else { StoreError::InDoubt(error.to_string()) });
            }
        };
        if created == Created::Yes && !is_ours {
            return Err(StoreError::InDoubt(format!(
                "the object store let another writer overwrite {}, so its put-if-absent (If-None-Match) is unsound",
                numbered(LOG, number)
            )));
        }
        self.appends.durable.fetch_max(number + 1, SeqCst);
        if is_ours {
            self.checkpoint_if_due();
        }
        Ok(is_ours)
    }

    /// Reads the log to its end, and returns the id stored in slot `number`. A put has just created that slot, or found
    /// that it exists. The put was this writer's if the id equals `own_id`.
    async fn read_back(&self, number: u64, own_id: &str) -> Result<String> {
        retrying(|| async {
            if self.latest().await?.next_slot <= number {
                return Err(StoreError::Unavailable(
                    "the object store calls a slot taken, and does not show it".into(),
                ));
            }
            let id = self.id_of(number).await?;
            if id == own_id {
                self.check_is_in_history(number, own_id).await?;
            }
            Ok(id)
        })
        .await
    }

    /// Checks that the slot with this number and id is part of the history that this process has replayed, by following
    /// each later slot's link to its predecessor.
    ///
    /// Finding the slot in the object store is not enough. A writer may have reused the number of a lost slot that a
    /// checkpoint covers. Readers load the checkpoint, and so never apply the new slot.
    async fn check_is_in_history(&self, number: u64, id: &str) -> Result<()> {
        let replayed = self.known.lock().slot_ids.range(number..).next().map(|(at, id)| (*at, id.clone()));
        let (nearest, mut expected) = replayed.unwrap_or_default();
        for later in (number + 1..=nearest).rev() {
            let slot: Slot = self.objects.get_sealed(&numbered(LOG, later)).await?;
            if slot.id != expected {
                return Err(StoreError::damaged(numbered(LOG, later), "the next slot does not follow it"));
            }
            expected = slot.previous;
        }
        match expected == id {
            true => Ok(()),
            false => Err(StoreError::damaged(numbered(LOG, number), "it was lost, and this write took its place")),
        }
    }

    /// Makes the next append skip its check for new slots. A test uses this to simulate a log that changes between that
    /// check and the put.
    #[cfg(test)]
    pub(crate) fn skip_next_look(&self) {
        self.known.lock().looked_at.0 = Instant::now() + Duration::from_secs(3600);
    }

    async fn check_synced(&self, number: u64, created: &Created) -> Result<()> {
        let Created::NotSynced(reason) = created else { return Ok(()) };
        *self.appends.unsynced.lock().await = Some(number);
        Err(StoreError::InDoubt(reason.clone()))
    }

    /// Rewrites a slot whose sync failed. A second sync alone would prove nothing: after a failure, the operating
    /// system may have dropped the data that it could not write.
    async fn sync_again(&self) -> Result<()> {
        let mut unsynced = self.appends.unsynced.lock().await;
        if let Some(path) = unsynced.map(|number| numbered(LOG, number)) {
            self.objects.put(&path, self.objects.get(&path, None).await?).await?;
            *unsynced = None;
        }
        Ok(())
    }

    /// Makes sure that the slots read so far will survive a power cut.
    ///
    /// Call this before acknowledging a write because its commit was found in the log. That commit's writer may have
    /// failed to sync it.
    pub(crate) async fn make_durable(&self) -> Result<()> {
        self.sync_again().await?;
        let slots = self.known().next_slot;
        if self.appends.durable.load(SeqCst) < slots {
            // Put the last slot again. This changes nothing, but a put syncs the log's folder even if the file already
            // exists.
            let path = numbered(LOG, slots - 1);
            let created = self.objects.put_if_absent(&path, self.objects.get(&path, None).await?).await?;
            self.check_synced(slots - 1, &created).await?;
            self.appends.durable.fetch_max(slots, SeqCst);
        }
        Ok(())
    }
}

/// Puts a slot with put-if-absent, retrying a few times if the object store is unavailable. A request that appeared to
/// fail may still have created the slot, in which case the retry reports the slot as taken.
async fn put(objects: &Objects, number: u64, bytes: Bytes) -> Result<Created> {
    let path = numbered(LOG, number);
    match objects.put_if_absent(&path, bytes.clone()).await {
        Err(StoreError::Unavailable(_)) => {
            let again = retrying(|| objects.put_if_absent(&path, bytes.clone())).await;
            again.map_err(|error| StoreError::InDoubt(error.to_string()))
        }
        answered => answered,
    }
}

async fn retrying<T, F: Future<Output = Result<T>>>(request: impl Fn() -> F) -> Result<T> {
    let began = Instant::now();
    for attempt in 1..ATTEMPTS {
        match request().await {
            Err(StoreError::Unavailable(_)) if began.elapsed() < PATIENCE => {}
            outcome => return outcome,
        }
        tokio::time::sleep(Duration::from_millis(1 << attempt)).await;
    }
    request().await
}
