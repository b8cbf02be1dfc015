//! Verifies a store: reads every live object, bypassing all caches, and checks it.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use sha2::{Digest, Sha256};

use crate::backend::Backend;
use crate::format::{Checkpoint, ContentRef, Slot};
use crate::log::{Manifest, checkpoint, history};
use crate::objects::{CHECKPOINTS, CONCURRENT_REQUESTS, LOG, envelope, numbered};
use crate::segment::{Caching, Segment};
use crate::{Content, Result, StoreError, Upkeep, in_parallel};

/// What a check of a store found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verified {
    /// How many objects were read and found undamaged.
    pub objects: u64,
    /// The bytes of the slots, segments, parts and contents among them.
    pub bytes: u64,
    /// The objects that are damaged or missing.
    pub problems: Vec<Damage>,
}

/// An object that is damaged or missing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// Its path in the store.
    pub object: String,
    /// What is wrong with it.
    pub problem: String,
}

impl std::fmt::Display for Damage {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}: {}", self.object, self.problem)
    }
}

impl Verified {
    /// Records the outcome of reading an object. An error other than damage says nothing about the object, and ends the
    /// check.
    fn note(&mut self, bytes: Result<u64>) -> Result<()> {
        match bytes {
            Ok(bytes) => (self.objects, self.bytes) = (self.objects + 1, self.bytes + bytes),
            Err(StoreError::Damaged { object, problem }) => self.problems.push(Damage { object, problem }),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl Upkeep {
    /// Checks the log, the checkpoints, the history, and every segment, part and content that is in use.
    #[tracing::instrument(skip_all)]
    pub async fn verify(&self) -> Result<Verified> {
        let mut found = Verified::default();
        let manifest = self.log.latest().await?;
        self.verify_log(&manifest, &mut found).await?;
        for page in manifest.pages.iter() {
            found.note(history::page(&self.backend.objects, &manifest, Some(page)).await.map(|_| 0))?;
        }

        let current = Arc::clone(&manifest);
        let problems_before = found.problems.len();
        let verify_segments = move |backend: &Backend| {
            let segments = current.all_runs().flat_map(|run| run.segments.iter());
            let files: Vec<_> = segments.filter_map(|segment| Some((segment, segment.about.file.as_ref()?))).collect();
            in_parallel(true, &files, |(segment, file)| Ok(verify_segment(backend, segment).map(|()| file.bytes)))
        };
        self.backend.blocking(verify_segments).await?.into_iter().try_for_each(|bytes| found.note(bytes))?;

        // Contents are found through the segments, so they can be checked only if the segments are sound.
        let segments_are_sound = found.problems.len() == problems_before;
        let before = manifest.oldest_whole().0;
        for part in manifest.tables.all_parts().filter(|part| !part.is_expired(before)) {
            found.note(self.contents.verify_part(part).await)?;
        }
        if segments_are_sound {
            for (content, _) in
                self.referenced_contents(manifest).await?.into_iter().filter(|(_, until)| *until > before)
            {
                found.note(self.verify_content(content).await)?;
            }
        }
        Ok(found)
    }

    /// Replays the whole log, and compares each checkpoint with the replay.
    async fn verify_log(&self, manifest: &Manifest, found: &mut Verified) -> Result<()> {
        let checkpoints = self.backend.objects.list_numbered(CHECKPOINTS).await?;
        let last_listed = self.backend.objects.list_numbered(LOG).await?.last().copied().unwrap_or(0);
        let read = |number| async move {
            let path = numbered(LOG, number);
            let bytes = self.backend.objects.get(&numbered(LOG, number), None).await;
            (number, bytes.and_then(|bytes| Ok((envelope::unseal::<Slot>(&path, &bytes)?, bytes.len() as u64))))
        };
        let mut slots =
            stream::iter(0..=last_listed.max(manifest.next_slot - 1)).map(read).buffered(CONCURRENT_REQUESTS);
        let mut replay: Option<Manifest> = None;
        while let Some((number, slot)) = slots.next().await {
            // After a damaged slot the manifest cannot be rebuilt any further, so `replay` stays `None`. Each later
            // slot is still read and checked for damage.
            let before = replay.take();
            found.note(slot.and_then(|(slot, bytes)| {
                replay = match before {
                    Some(mut replay) => replay.apply(&slot).map(|()| Some(replay))?,
                    None => (number == 0).then(|| Manifest::from_genesis(slot)).transpose()?,
                };
                Ok(bytes)
            }))?;
            if checkpoints.contains(&(number + 1)) {
                let stored = checkpoint::read(&self.backend.objects, number + 1).await;
                found.note(stored.and_then(|stored| match stored.zip(replay.as_ref()) {
                    Some((stored, replay)) if lasting(&stored) != lasting(replay) => {
                        Err(StoreError::damaged(numbered(CHECKPOINTS, number + 1), "it differs from the log"))
                    }
                    _ => Ok(0),
                }))?;
            }
        }
        Ok(())
    }

    async fn verify_content(&self, content: ContentRef) -> Result<u64> {
        let mut pieces = self.contents.read(&Content::new(&content));
        let mut hasher = Sha256::new();
        while let Some(piece) = pieces.try_next().await? {
            hasher.update(&piece);
        }
        match hasher.finalize()[..] == content.sha256 {
            true => Ok(content.bytes),
            false => Err(StoreError::damaged(
                content.paths().next().unwrap_or_default(),
                "the content is not the one that was stored",
            )),
        }
    }
}

/// Converts a manifest to a checkpoint for comparison. Leases and sweeps are left out, since a stored checkpoint may
/// omit them.
fn lasting(manifest: &Manifest) -> Checkpoint {
    Checkpoint { leases: Vec::new(), sweeps: Vec::new(), ..manifest.to_checkpoint() }
}

fn verify_segment(backend: &Backend, segment: &Segment) -> Result<()> {
    let rows = backend.segments.fetch(Caching::Off).rows(segment)?;
    let about = &segment.about;
    let is_sound = rows.len() as u64 == about.rows
        && rows.first().is_some_and(|first| first.key == about.first_key && rows.key(rows.len() - 1) == about.last_key)
        && rows.iter().is_sorted_by(|a, b| (a.key, a.logseq) < (b.key, b.logseq));
    match &about.file {
        Some(file) if !is_sound => {
            Err(StoreError::damaged(file.path(), "its rows are not those that the log describes"))
        }
        _ => Ok(()),
    }
}
