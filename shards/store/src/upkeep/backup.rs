//! Copies a store that is in use, verifies the copy, and repairs any damage in the copy.
//!
//! Objects never change, so a backup needs no lock, only the right order. It first notes where the log ends, then
//! copies the files, and copies the slots last. So no slot of the copy refers to a file that the copy lacks.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use tokio::sync::Semaphore;

use super::Damage;
use crate::log::{Manifest, checkpoint, read_slot};
use crate::objects::names::{self, DATA_FOLDERS};
use crate::objects::{CHECKPOINTS, CONCURRENT_REQUESTS, Created, LOG, Objects, numbered};
use crate::{Location, Logseq, Result, Store, StoreError, Upkeep};

/// The most object data, in KiB, that a backup holds in memory at once.
const KIB_IN_FLIGHT: u32 = 128 << 10;

/// What a backup did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Copied {
    /// The newest snapshot of the copy.
    pub logseq: Logseq,
    /// How many objects were copied, because they were missing or damaged in the copy.
    pub objects: u64,
    /// The total size of those objects.
    pub bytes: u64,
    /// The damage that was found in the copy and repaired.
    pub mended: Vec<Damage>,
}

/// The paths of some objects, with their sizes.
type Listing = BTreeMap<Path, u64>;

struct Backup<'a> {
    source: &'a Upkeep,
    location: &'a Location,
    target: Objects,
    copied: Copied,
}

impl Upkeep {
    /// Makes a copy with every commit up to now, or brings an earlier copy up to date. It succeeds only if the copy
    /// then passes [`verify`](Self::verify).
    #[tracing::instrument(skip_all)]
    pub async fn back_up(&self, to: &Location) -> Result<Copied> {
        let manifest = self.log.latest().await?;
        let mut backup = Backup {
            source: self,
            location: to,
            target: Objects::at(to, true, &self.backend.settings.entropy)?,
            copied: Copied { logseq: manifest.logseq, ..Copied::default() },
        };
        let mut slots = list(&self.backend.objects, &[LOG]).await?;
        slots.retain(|path, _| names::number_of(LOG, path).is_some_and(|number| number < manifest.next_slot));
        let files = list(&self.backend.objects, &DATA_FOLDERS).await?;
        backup.check_target(&manifest, &files).await?;

        let present = list(&backup.target, &[&DATA_FOLDERS[..], &[LOG]].concat()).await?;
        let is_lacking = |(path, _): &(Path, u64)| !present.contains_key(path);
        // Copy slot 0 first, so that the target can be recognised as a copy of this store even if the backup is
        // interrupted.
        let genesis = slots.remove_entry(&numbered(LOG, 0));
        let is_whole = genesis.is_some() && slots.len() as u64 == manifest.next_slot - 1;
        backup.copy(genesis.into_iter().filter(is_lacking).collect(), false).await?;
        backup
            .copy(files.into_iter().filter(|(path, _)| names::has_our_shape(path)).filter(is_lacking).collect(), false)
            .await?;
        backup.copy(slots.into_iter().filter(is_lacking).collect(), false).await?;
        checkpoint::write(&backup.target, &manifest).await?;

        backup.mend().await?;
        if !is_whole {
            let listed = BTreeSet::from_iter(self.backend.objects.list_numbered(LOG).await?);
            if let Some(lost) = (0..manifest.next_slot).find(|number| !listed.contains(number)) {
                let advice = format!("it is missing from the log; {to} is whole, so copy it back from there");
                return Err(StoreError::damaged(numbered(LOG, lost), advice));
            }
        }
        Ok(backup.copied)
    }
}

impl Backup<'_> {
    /// Fails unless the target is new, or is an earlier copy.
    async fn check_target(&self, manifest: &Manifest, files: &Listing) -> Result<()> {
        let other =
            || StoreError::Exists(format!("{} holds another store, or commits that this one lacks", self.location));
        let slots = self.target.list_numbered(LOG).await?;
        match slots.last() {
            // If a backup made by the first release was interrupted, the target has files but no log.
            None => return self.target.check_unused(self.location, |path| files.contains_key(path)).await,
            Some(last) if *last >= manifest.next_slot => return Err(other()),
            Some(_) => {}
        }
        // Each slot records the id of the previous slot. So if the copy's newest readable slot equals the same slot of
        // this store, all the earlier slots match too.
        for number in slots.into_iter().rev() {
            match tokio::try_join!(read_slot(&self.target, number), read_slot(&self.source.backend.objects, number)) {
                Ok((Some(theirs), Some(ours))) => return if theirs == ours { Ok(()) } else { Err(other()) },
                Ok(_) | Err(StoreError::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Err(StoreError::Exists(format!(
            "{} has a log that cannot be read, so it may be another store's",
            self.location
        )))
    }

    async fn copy(&mut self, objects: Listing, replace: bool) -> Result<()> {
        let source = &self.source.backend.objects;
        let target = &self.target;
        let room = &Semaphore::new(KIB_IN_FLIGHT as usize);
        let copy = |(path, size): (Path, u64)| async move {
            let _room = room.acquire_many(size.div_ceil(1024).min(KIB_IN_FLIGHT.into()) as u32).await;
            // A file that has disappeared since it was listed was removed by a sweep. If the copy needs that file, the
            // verification at the end of the backup reports it.
            let Some(bytes) = source.find(&path, None).await? else { return Ok(None) };
            let size = bytes.len() as u64;
            if replace || !names::is_in(LOG, &path) {
                return target.put(&path, bytes).await.map(|()| Some(size));
            }
            // Never overwrite a slot: a node that serves the copy may have committed a different slot with this number.
            match target.put_if_absent(&path, bytes.clone()).await? {
                Created::NotSynced(reason) => Err(StoreError::Unavailable(reason)),
                Created::Taken if target.get(&path, None).await? != bytes => {
                    Err(StoreError::Exists(format!("{path} of the copy was written by another during the backup")))
                }
                Created::Yes | Created::Taken => Ok(Some(size)),
            }
        };
        let mut sizes = stream::iter(objects).map(copy).buffer_unordered(CONCURRENT_REQUESTS);
        while let Some(size) = sizes.try_next().await? {
            self.copied.objects += u64::from(size.is_some());
            self.copied.bytes += size.unwrap_or(0);
        }
        Ok(())
    }

    /// Verifies the copy, and copies each damaged object again. An undamaged object is never replaced.
    ///
    /// Damage can hide other damage, so this repeats until a check finds nothing, or only objects that were already
    /// copied again.
    async fn mend(&mut self) -> Result<()> {
        loop {
            let verify = async {
                Store::open(self.location, self.source.backend.settings.clone()).await?.upkeep().verify().await
            };
            let found = match verify.await {
                Ok(verified) => verified.problems,
                Err(StoreError::Damaged { object, problem }) => vec![Damage { object, problem }],
                Err(error) => return Err(error),
            };
            let was_copied = |damage: &Damage| self.copied.mended.iter().any(|mended| mended.object == damage.object);
            let (lasting, fresh): (Vec<_>, Vec<_>) = found.into_iter().partition(was_copied);
            if fresh.is_empty() {
                let Some(Damage { object, problem }) = lasting.into_iter().next() else { return Ok(()) };
                return Err(StoreError::damaged(object, format_args!("{problem}; so the copy is not whole")));
            }
            // A damaged checkpoint is simply removed, since it holds nothing that the log does not.
            let paths = fresh.iter().map(|damage| Path::from(damage.object.as_str()));
            let (checkpoints, others): (Vec<_>, Vec<_>) = paths.partition(|path| names::is_in(CHECKPOINTS, path));
            self.target.remove(checkpoints).await;
            for path in others {
                self.copy([(path, 0)].into(), true).await?;
            }
            self.copied.mended.extend(fresh);
        }
    }
}

async fn list(objects: &Objects, folders: &[&str]) -> Result<Listing> {
    let mut listing = Listing::new();
    for folder in folders {
        listing.extend(objects.list(folder).await?.into_iter().map(|object| (object.location, object.size)));
    }
    Ok(listing)
}
