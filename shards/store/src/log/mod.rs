//! The log: a sequence of numbered objects, called slots, each of which holds some commits.
//!
//! A writer commits by creating the next slot with put-if-absent ([`append`]). Only one writer can succeed, so no other
//! agreement is needed. A reader replays the slots into a [`Manifest`]. Before each read of the newest snapshot it
//! checks for new slots ([`tail`]); one such check is called a *look*.

mod append;
mod catalog;
pub(crate) mod checkpoint;
pub(crate) mod history;
mod manifest;
mod position;
mod tail;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

pub(crate) use catalog::{Catalog, Tagger};
pub use history::Commit;
pub(crate) use manifest::Manifest;
pub use position::{Ancestry, LogPosition};
use tail::Tail;
use tokio::sync::Mutex;

use crate::environment::micros;
use crate::format::Slot;
use crate::limits::MANIFEST_SHELF_LIFE;
use crate::objects::{LOG, Objects, envelope, numbered};
use crate::{Logseq, Result, Settings};

/// How many of the newest slot ids a process keeps in memory.
const REMEMBERED_SLOTS: usize = 4096;

#[derive(Debug)]
pub(crate) struct Log {
    objects: Arc<Objects>,
    settings: Settings,
    known: parking_lot::Mutex<Known>,
    /// How many times this process has begun to look for new slots.
    looks_begun: AtomicU64,
    /// Locked while this process checks for new slots. The checks are numbered as they begin, and the `u64` is the
    /// number of the last one that succeeded.
    tail: Mutex<(Tail, u64)>,
    appends: append::State,
    /// The number of the newest checkpoint that this process knows of. The lock is held while a checkpoint is being
    /// written.
    checkpointed: Arc<Mutex<u64>>,
}

/// What this process has read of the log.
#[derive(Debug)]
struct Known {
    manifest: Arc<Manifest>,
    /// The ids of the newest slots, by number.
    slot_ids: BTreeMap<u64, String>,
    /// When the last check for new slots began, by the monotonic clock and by the wall clock. Both are kept, because
    /// only the wall clock runs while the machine sleeps.
    looked_at: (Instant, i64),
}

impl Log {
    /// Returns `None` if there is no log.
    pub(crate) async fn open(objects: &Arc<Objects>, settings: &Settings) -> Result<Option<Self>> {
        let looked_at = (Instant::now(), settings.clock.now_micros());
        let Some((mut tail, start)) = Tail::open(objects, settings.sizes.checkpoint_slots).await? else {
            return Ok(None);
        };
        let checkpointed = start.next_slot;
        let (manifest, slot_ids) = tail.read(objects, Arc::new(start), false).await?;
        Ok(Some(Self {
            objects: Arc::clone(objects),
            settings: settings.clone(),
            known: Known { manifest, slot_ids, looked_at }.into(),
            looks_begun: AtomicU64::new(0),
            tail: Mutex::new((tail, 0)),
            appends: append::State::default(),
            checkpointed: Arc::new(Mutex::new(checkpointed)),
        }))
    }

    /// The newest manifest that this process has seen.
    pub(crate) fn known(&self) -> Arc<Manifest> {
        Arc::clone(&self.known.lock().manifest)
    }

    /// A manifest with every commit that any node had acknowledged when this was called.
    pub(crate) async fn latest(&self) -> Result<Arc<Manifest>> {
        // A check for new slots that is already under way may miss a commit acknowledged just before this call. Any
        // check that begins later will see that commit, so all waiting callers can share one new check.
        let too_early = self.looks_begun.load(SeqCst);
        let (tail, last_look) = &mut *self.tail.lock().await;
        if *last_look <= too_early {
            let look = self.looks_begun.fetch_add(1, SeqCst) + 1;
            let looked_at = (Instant::now(), self.settings.clock.now_micros());
            let before = self.known();
            let expects_slot = self.appends.is_taken(before.next_slot);
            let (manifest, slot_ids) = tail.read(&self.objects, before, expects_slot).await?;

            let mut known = self.known.lock();
            known.manifest = manifest;
            known.looked_at = looked_at;
            known.slot_ids.extend(slot_ids);
            while known.slot_ids.len() > REMEMBERED_SLOTS {
                known.slot_ids.pop_first();
            }
            *last_look = look;
        }
        Ok(self.known())
    }

    /// Returns a manifest that includes commit `logseq`, if that commit exists. The manifest in memory is reused only
    /// if it was checked recently, since a sweep may have removed the files that an old manifest lists.
    pub(crate) async fn covering(&self, logseq: Logseq) -> Result<Arc<Manifest>> {
        let age = self.settings.clock.now_micros().saturating_sub(self.known.lock().looked_at.1);
        let known = self.known();
        let serves = logseq <= known.logseq && (0..micros(MANIFEST_SHELF_LIFE)).contains(&age);
        if serves { Ok(known) } else { self.latest().await }
    }

    /// Returns the id of slot `number`. This process must have replayed that slot, or loaded a checkpoint that covers
    /// it.
    async fn id_of(&self, number: u64) -> Result<String> {
        let remembered = self.known.lock().slot_ids.get(&number).cloned();
        match remembered {
            Some(id) => Ok(id),
            None => Ok(self.objects.get_sealed::<Slot>(&numbered(LOG, number)).await?.id),
        }
    }

    fn checkpoint_if_due(&self) {
        let Ok(mut checkpointed) = Arc::clone(&self.checkpointed).try_lock_owned() else { return };
        let objects = Arc::clone(&self.objects);
        let manifest = self.known();
        if manifest.next_slot >= *checkpointed + self.settings.sizes.checkpoint_slots {
            tokio::spawn(async move {
                match checkpoint::write(&objects, &manifest).await {
                    Ok(()) => *checkpointed = manifest.next_slot,
                    Err(error) => tracing::warn!(%error, "cannot write a checkpoint; the next commit will try again"),
                }
            });
        }
    }

    /// Waits for the checkpoint that is being written, if there is one.
    pub(crate) async fn wait_for_checkpoint(&self) {
        drop(self.checkpointed.lock().await);
    }
}

pub(crate) async fn read_slot(objects: &Objects, number: u64) -> Result<Option<Slot>> {
    let path = numbered(LOG, number);
    objects.find(&path, None).await?.map(|bytes| envelope::unseal(&path, &bytes)).transpose()
}
