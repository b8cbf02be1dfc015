//! Finds the end of the log, and notices when a slot before it has been lost.
//!
//! A missing next slot does not prove that the log ends there, since the slot may have been lost. So each look (a check
//! for new slots) *lists* the slots, starting a little before the last one read, and requires every slot from the
//! newest checkpoint to the end to be present.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream, try_join};

use super::{Manifest, checkpoint, read_slot};
use crate::objects::{CHECKPOINTS, CONCURRENT_REQUESTS, LOG, Objects, Stamp, numbered};
use crate::{Result, StoreError};

/// A reader that is behind the log by more than this many checkpoint intervals loads the newest checkpoint, instead of
/// replaying every slot.
const CHECKPOINTS_BEHIND: u64 = 4;

/// How often the checkpoints are listed. A checkpoint beyond the last slot reveals that the end of the log was lost.
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(1);

/// The state that a process keeps between checks for new slots.
#[derive(Debug)]
pub(super) struct Tail {
    checkpoint_slots: u64,
    /// A checkpoint covers all the slots before this number, so no reader needs those slots.
    covered: u64,
    /// The time of the last successful check for new slots that also listed the checkpoints.
    looked_further: Option<Instant>,
    /// The number of the last slot read, with the size, date and tag that it was listed with. If those change, the slot
    /// may have been replaced.
    last_slot: Option<(u64, Stamp)>,
    /// The lost slot that the last warning was about.
    reported: Option<u64>,
}

impl Tail {
    /// Loads the manifest to start replaying from: the newest checkpoint, or else the start of the log. Returns `None`
    /// if there is no log.
    pub(super) async fn open(objects: &Objects, checkpoint_slots: u64) -> Result<Option<(Self, Manifest)>> {
        let mut tail = Self { checkpoint_slots, covered: 0, looked_further: None, last_slot: None, reported: None };
        if let Some(manifest) = checkpoint::newest(objects, 0).await? {
            tail.covered = manifest.next_slot;
            tail.looked_further = Some(Instant::now());
            return Ok(Some((tail, manifest)));
        }
        let genesis = match read_slot(objects, 0).await? {
            Some(genesis) => genesis,
            None if objects.list_numbered(LOG).await?.is_empty() => return Ok(None),
            None => read_slot(objects, 0).await?.ok_or_else(|| lost(0))?,
        };
        Ok(Some((tail, Manifest::from_genesis(genesis)?)))
    }

    /// Applies all new slots to `manifest`. Returns the updated manifest, and the ids of the slots that were read.
    ///
    /// Set `expects_slot` if the next slot is known to exist, as it does after a put. That slot is then fetched at the
    /// same time as the listing, which saves a round trip.
    pub(super) async fn read(
        &mut self,
        objects: &Objects,
        mut manifest: Arc<Manifest>,
        expects_slot: bool,
    ) -> Result<(Arc<Manifest>, BTreeMap<u64, String>)> {
        let began = Instant::now();
        let looks_further = self.looked_further.is_none_or(|last| last.elapsed() >= CHECKPOINT_PERIOD);
        let (listed, end, mut expected) = loop {
            let next = manifest.next_slot;
            let first = self.covered.max(next.saturating_sub(2 * self.checkpoint_slots)).min(next - 1);
            let fetch = async { if expects_slot { read_slot(objects, next).await } else { Ok(None) } };
            let further = async { if looks_further { look_further(objects).await } else { Ok((0, 0)) } };
            let (listed, (checkpointed, far_end), expected) = try_join!(objects.list_slots(first), further, fetch)?;
            self.check_slots_read(objects, &manifest, first, &listed).await?;

            let end = listed.last_key_value().map_or(0, |(last, _)| last.saturating_add(1)).max(far_end).max(next);
            let is_far_behind = end - next > CHECKPOINTS_BEHIND * self.checkpoint_slots;
            if is_far_behind || checkpointed > end || (next..end).any(|number| !listed.contains_key(&number)) {
                let newer = checkpoint::newest(objects, next).await?;
                if let Some(newer) = newer.filter(|newer| newer.store_id == manifest.store_id) {
                    self.covered = newer.next_slot;
                    manifest = Arc::new(newer);
                    continue;
                }
            }
            break (listed, end, expected);
        };

        let mut ids = BTreeMap::from([(manifest.next_slot - 1, manifest.last_slot_id.clone())]);
        let fetch = |number| {
            let fetched = expected.take();
            async move {
                match fetched {
                    Some(slot) => Ok(slot),
                    None => read_slot(objects, number).await?.ok_or_else(|| lost(number)),
                }
            }
        };
        let mut slots = stream::iter(manifest.next_slot..end).map(fetch).buffered(CONCURRENT_REQUESTS);
        while let Some(slot) = slots.try_next().await? {
            Arc::make_mut(&mut manifest).apply(&slot)?;
            ids.insert(manifest.next_slot - 1, slot.id);
        }
        self.last_slot = listed.get(&(end - 1)).map(|stamp| (end - 1, stamp.clone()));
        if looks_further {
            self.looked_further = Some(began);
        }
        Ok((manifest, ids))
    }

    /// Checks that the slots from `first` on, which this process has already applied to `manifest`, have not since been
    /// lost or replaced. If one has, committing on top of it would be unsafe, because no other process could replay the
    /// log as far as that commit. A lost slot is tolerated if a checkpoint covers it.
    async fn check_slots_read(
        &mut self,
        objects: &Objects,
        manifest: &Manifest,
        first: u64,
        listed: &BTreeMap<u64, Stamp>,
    ) -> Result<()> {
        let last = manifest.next_slot - 1;
        let now = listed.get(&last).map(|stamp| (last, stamp.clone()));
        if now.is_none() || now != self.last_slot {
            match read_slot(objects, last).await {
                Ok(Some(slot)) if slot.id == manifest.last_slot_id => {}
                Ok(Some(_)) => return Err(replaced(last)),
                // The listing has neither this slot nor any later one. The end of the log has been lost, and there is
                // no way to tell how many slots went with it.
                Ok(None) if listed.range(last..).next().is_none() => return Err(lost(last)),
                Ok(None) => return self.check_covered(objects, manifest, last, lost(last)).await,
                Err(damage @ StoreError::Damaged { .. }) => {
                    return self.check_covered(objects, manifest, last, damage).await;
                }
                Err(error) => return Err(error),
            }
        }
        match (first..last).rfind(|number| !listed.contains_key(number)) {
            Some(unlisted) if read_slot(objects, unlisted).await?.is_none() => {
                self.check_covered(objects, manifest, unlisted, lost(unlisted)).await
            }
            _ => Ok(()),
        }
    }

    /// Fails with `damage` unless a checkpoint covers the unreadable slot `number`.
    async fn check_covered(
        &mut self,
        objects: &Objects,
        manifest: &Manifest,
        number: u64,
        damage: StoreError,
    ) -> Result<()> {
        let is_ours = |found: &Manifest| {
            found.store_id == manifest.store_id
                && (found.next_slot != manifest.next_slot || found.last_slot_id == manifest.last_slot_id)
        };
        let Some(covering) = checkpoint::newest(objects, number).await?.filter(is_ours) else { return Err(damage) };
        self.covered = covering.next_slot;
        if self.reported.replace(number) != Some(number) {
            tracing::warn!("{damage}; a checkpoint has its commits, so answers are whole");
        }
        Ok(())
    }
}

/// Looks for evidence that the log continues past the slots that `list_slots` finds, which would mean that slots have
/// been lost.
///
/// Returns the number of the newest checkpoint, and the number after the last slot in a listing of the whole log. Each
/// is 0 if unknown.
async fn look_further(objects: &Objects) -> Result<(u64, u64)> {
    Ok(match objects.list_numbered(CHECKPOINTS).await?.pop() {
        Some(newest) => (newest, 0),
        // In a folder, `list_slots` stops after many missing slots in a row. There is no checkpoint to show whether the
        // log continues beyond such a gap, so list the whole log.
        None if objects.is_local() => {
            (0, objects.list_numbered(LOG).await?.pop().map_or(0, |last| last.saturating_add(1)))
        }
        None => (0, 0),
    })
}

fn lost(number: u64) -> StoreError {
    StoreError::damaged(numbered(LOG, number), "it is missing from the log; copy it back from a backup")
}

fn replaced(number: u64) -> StoreError {
    StoreError::damaged(
        numbered(LOG, number),
        "it is of another history than this process has read; after a restore, restart every node and remove any \
         checkpoint that the backup lacks",
    )
}
