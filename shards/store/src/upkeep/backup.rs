//! Copies a store that is in use.
//!
//! Objects never change, so a copy needs no lock, only an order: it fixes the end of the log first, and writes the slots
//! last. Then no slot of the copy names a file that the copy lacks.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use super::sweep::is_ours;
use crate::log::{checkpoint, read_slot};
use crate::objects::{BLOBS, CONCURRENT_REQUESTS, HISTORY, LOG, Objects, PARTS, SEGMENTS, numbered};
use crate::{Location, Logseq, Result, Store, StoreError};

/// What a backup did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Copied {
    /// The newest snapshot of the copy.
    pub logseq: Logseq,
    /// The objects that the copy lacked.
    pub objects: u64,
    /// Their size.
    pub bytes: u64,
}

impl Store {
    /// Makes a copy with every commit up to now, or brings an earlier copy up to date.
    #[tracing::instrument(skip_all)]
    pub async fn back_up(&self, to: &Location) -> Result<Copied> {
        let (manifest, target) = (self.log.latest().await?, Objects::at(to, true, &self.settings.entropy)?);
        let slots = BTreeSet::from_iter(target.list_numbered(LOG).await?);
        // Each slot names the one before, so if the last is this store's, all are.
        if let Some(&last) = slots.last()
            && read_slot(&target, last).await? != read_slot(&self.objects, last).await?
        {
            return Err(StoreError::Exists(format!("{to} holds another store, or commits that this one lacks")));
        }
        let mut copied = Copied { logseq: manifest.logseq, objects: 0, bytes: 0 };
        for folder in [SEGMENTS, HISTORY, PARTS, BLOBS] {
            let present: BTreeSet<_> = target.list(folder).await?.into_iter().map(|object| object.location).collect();
            let listed = self.objects.list(folder).await?.into_iter().map(|object| object.location);
            self.copy(listed.filter(|path| is_ours(path) && !present.contains(path)).collect(), &target, &mut copied)
                .await?;
        }
        let lacking = (0..manifest.next_slot).filter(|slot| !slots.contains(slot));
        self.copy(lacking.map(|slot| numbered(LOG, slot)).collect(), &target, &mut copied).await?;
        checkpoint::write(&target, &manifest).await.map(|()| copied)
    }

    async fn copy(&self, paths: Vec<Path>, target: &Objects, copied: &mut Copied) -> Result<()> {
        // A file that has gone since it was listed was swept, since nothing needed it.
        let copy = async |path: Path| match self.objects.find(&path, None).await? {
            Some(bytes) => target.put(&path, bytes.clone()).await.map(|()| Some(bytes.len() as u64)),
            None => Ok(None),
        };
        let mut sizes = stream::iter(paths).map(copy).buffered(CONCURRENT_REQUESTS);
        while let Some(size) = sizes.try_next().await? {
            copied.objects += u64::from(size.is_some());
            copied.bytes += size.unwrap_or(0);
        }
        Ok(())
    }
}
