//! The log: numbered slots, each claimed by put-if-absent. That claim is all the agreement that writers need.

mod catalog;
pub(crate) mod checkpoint;
pub(crate) mod history;
mod manifest;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use catalog::{Catalog, Tagger};
use futures::future::try_join_all;
pub use history::Commit;
pub(crate) use manifest::Manifest;
use tokio::sync::Mutex;

use crate::ambient::micros;
use crate::format::{Entry, Genesis, Slot};
use crate::limits::MANIFEST_SHELF_LIFE;
use crate::objects::{LOG, Objects, envelope, numbered};
use crate::{Logseq, Result, Settings, ShardCount, StoreError};

/// Slots that are asked for at once by a reader that is behind.
const READ_AHEAD: u64 = 4;

/// A reader that is this many checkpoints behind looks for one.
const CHECKPOINTS_BEHIND: u64 = 4;

/// Tries at a slot that the object store neither gives nor shows as taken.
const PUT_ATTEMPTS: u32 = 5;

#[derive(Debug)]
pub(crate) struct Log {
    objects: Arc<Objects>,
    settings: Settings,
    known: parking_lot::Mutex<Arc<Manifest>>,
    probes_started: AtomicU64,
    /// The number of the last probe that succeeded. Its lock is held while one runs.
    probed: Mutex<u64>,
    probed_at: AtomicI64,
    /// The newest checkpoint that this process knows of. Its lock is held while one is written.
    checkpointed: Arc<Mutex<u64>>,
}

impl Log {
    /// Begins a log. Returns false if there is one.
    pub(crate) async fn create(objects: &Objects, settings: &Settings, shards: ShardCount) -> Result<bool> {
        let entry = Some(Entry::Genesis(Genesis { shards: shards.get() }));
        let genesis = Slot { id: settings.entropy.unique_name(), previous: String::new(), entry };
        Ok(put_slot(objects, 0, &genesis).await?.is_none())
    }

    /// Returns `None` if there is no log.
    pub(crate) async fn open(objects: &Arc<Objects>, settings: &Settings) -> Result<Option<Self>> {
        let manifest = match checkpoint::newest(objects, 0).await? {
            Some(manifest) => manifest,
            None => match read_slots(objects, 0, READ_AHEAD).await?.into_iter().next() {
                Some(genesis) => Manifest::from_genesis(genesis)?,
                None => return Ok(None),
            },
        };
        let log = Self {
            objects: Arc::clone(objects),
            settings: settings.clone(),
            probes_started: AtomicU64::new(0),
            probed: Mutex::new(0),
            probed_at: AtomicI64::new(0),
            checkpointed: Arc::new(Mutex::new(manifest.next_slot)),
            known: Arc::new(manifest).into(),
        };
        log.catch_up(READ_AHEAD).await?;
        Ok(Some(log))
    }

    /// The newest manifest that this process has seen.
    pub(crate) fn known(&self) -> Arc<Manifest> {
        Arc::clone(&self.known.lock())
    }

    /// A manifest with every commit that any node had acknowledged when this was called.
    pub(crate) async fn latest(&self) -> Result<Arc<Manifest>> {
        // A probe that was under way may have looked too early. One that starts later serves all who waited for it.
        let too_early = self.probes_started.load(SeqCst);
        let mut probed = self.probed.lock().await;
        if *probed <= too_early {
            let probe = self.probes_started.fetch_add(1, SeqCst) + 1;
            self.catch_up(1).await?;
            *probed = probe;
        }
        Ok(self.known())
    }

    /// A manifest with `logseq` in it, if that exists, and young enough that its files have not been swept.
    pub(crate) async fn covering(&self, logseq: Logseq) -> Result<Arc<Manifest>> {
        let age = self.settings.clock.now_micros().saturating_sub(self.probed_at.load(SeqCst));
        let known = self.known();
        let serves = logseq <= known.logseq && (0..micros(MANIFEST_SHELF_LIFE)).contains(&age);
        if serves { Ok(known) } else { self.latest().await }
    }

    async fn catch_up(&self, mut width: u64) -> Result<()> {
        let started = self.settings.clock.now_micros();
        let mut manifest = self.known();
        let mut look_for_checkpoint = manifest.next_slot + CHECKPOINTS_BEHIND * self.settings.sizes.checkpoint_slots;
        loop {
            let slots = read_slots(&self.objects, manifest.next_slot, width).await?;
            slots.iter().try_for_each(|slot| Arc::make_mut(&mut manifest).apply(slot))?;
            if (slots.len() as u64) < width {
                break;
            }
            width = READ_AHEAD;
            if manifest.next_slot >= look_for_checkpoint {
                look_for_checkpoint = u64::MAX;
                let newer = checkpoint::newest(&self.objects, manifest.next_slot).await?;
                manifest = newer.filter(|newer| newer.store_id == manifest.store_id).map_or(manifest, Arc::new);
            }
        }
        self.install(manifest);
        self.probed_at.store(started, SeqCst);
        Ok(())
    }

    fn install(&self, manifest: Arc<Manifest>) {
        let mut known = self.known.lock();
        if manifest.next_slot > known.next_slot {
            *known = manifest;
        }
    }

    /// Tries for the slot after `base`. Returns false, having caught up, if another writer got it.
    ///
    /// After an error the slot may or may not hold `entry`.
    pub(crate) async fn claim(&self, base: &Manifest, entry: Entry) -> Result<bool> {
        let slot =
            Slot { id: self.settings.entropy.unique_name(), previous: base.last_slot_id.clone(), entry: Some(entry) };
        // Slots are for ever, so one that could not be replayed must never be written.
        let mut next = base.clone();
        next.apply(&slot)?;
        if let Some(theirs) = put_slot(&self.objects, base.next_slot, &slot).await? {
            next = base.clone();
            next.apply(&theirs)?;
            self.install(Arc::new(next));
            return self.latest().await.map(|_| false);
        }
        self.install(Arc::new(next));
        self.checkpoint_if_due();
        Ok(true)
    }

    /// The time for the next commit or upkeep: now, unless the log is ahead of this clock.
    pub(crate) fn time_after(&self, manifest: &Manifest) -> i64 {
        self.settings.clock.now_micros().max(manifest.time + 1)
    }

    fn checkpoint_if_due(&self) {
        let Ok(mut checkpointed) = Arc::clone(&self.checkpointed).try_lock_owned() else { return };
        let (objects, manifest) = (Arc::clone(&self.objects), self.known());
        if manifest.next_slot >= *checkpointed + self.settings.sizes.checkpoint_slots {
            tokio::spawn(async move {
                match checkpoint::write(&objects, &manifest).await {
                    Ok(()) => *checkpointed = manifest.next_slot,
                    Err(error) => tracing::warn!(%error, "cannot write a checkpoint; the next commit will try again"),
                }
            });
        }
    }

    /// Waits for the checkpoint that is being written, if one is.
    pub(crate) async fn settle(&self) {
        drop(self.checkpointed.lock().await);
    }
}

pub(crate) async fn read_slot(objects: &Objects, number: u64) -> Result<Option<Slot>> {
    let path = numbered(LOG, number);
    objects.find(&path, None).await?.map(|bytes| envelope::unseal(&path, &bytes)).transpose()
}

/// Up to `count` slots from `first`, as far as the log goes.
async fn read_slots(objects: &Objects, first: u64, count: u64) -> Result<Vec<Slot>> {
    let mut found = try_join_all((first..first + count).map(|number| read_slot(objects, number))).await?;
    found.truncate(found.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
    let mut slots = Vec::new();
    for (number, slot) in (first..).zip(found) {
        // A later slot exists, so this one was claimed after it was asked for, or has been lost.
        slots.push(match slot {
            Some(slot) => slot,
            None => objects.get_sealed(&numbered(LOG, number)).await?,
        });
    }
    Ok(slots)
}

/// Returns the slot of the writer that got the number, unless that is this one.
async fn put_slot(objects: &Objects, number: u64, slot: &Slot) -> Result<Option<Slot>> {
    objects.check_exclusive().await?;
    let path = numbered(LOG, number);
    let bytes = envelope::seal(&path, slot);
    let mut cause = "the object store calls the slot taken, and does not show it".to_owned();
    for attempt in 0..PUT_ATTEMPTS {
        match objects.put_if_absent(&path, bytes.clone()).await {
            Ok(true) => return Ok(None),
            Ok(false) => {}
            Err(error) => cause = error.to_string(),
        }
        // Neither "taken" nor an error says whose the slot is: the request may have landed and then been retried.
        match read_slot(objects, number).await {
            Ok(Some(found)) => return Ok(Some(found).filter(|found| found.id != slot.id)),
            Ok(None) => {}
            Err(StoreError::Unavailable(problem)) => cause = problem,
            Err(error) => return Err(error),
        }
        tokio::time::sleep(Duration::from_millis(2 << attempt)).await;
    }
    Err(StoreError::Unavailable(format!("{cause}; the log shows whether the commit landed")))
}
