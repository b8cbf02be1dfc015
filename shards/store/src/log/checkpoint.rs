//! Checkpoints: stored copies of the manifest. Opening a store loads the newest checkpoint, and replays only the later
//! slots.
//!
//! A checkpoint holds nothing that the log does not, so losing one only makes opening slower.

use super::Manifest;
use crate::objects::{CHECKPOINTS, Objects, envelope, numbered};
use crate::{Result, StoreError};

/// How many checkpoints are kept. The older one is kept because a reader may have listed it just before the newer one
/// was written, and be about to read it.
const KEPT: usize = 2;

/// How many times to list the checkpoints, if a writer keeps removing them before they can be read.
const LISTINGS: usize = 3;

/// The newest undamaged checkpoint that is past slot `after`.
pub(super) async fn newest(objects: &Objects, after: u64) -> Result<Option<Manifest>> {
    for _ in 0..LISTINGS {
        let mut vanished = false;
        for number in objects.list_numbered(CHECKPOINTS).await?.into_iter().rev().take_while(|number| *number > after) {
            match read(objects, number).await {
                Ok(Some(manifest)) => return Ok(Some(manifest)),
                Ok(None) => vanished = true,
                Err(error @ StoreError::Damaged { .. }) => tracing::warn!(%error, "skipping a checkpoint"),
                Err(error) => return Err(error),
            }
        }
        if !vanished {
            break;
        }
    }
    Ok(None)
}

pub(crate) async fn read(objects: &Objects, number: u64) -> Result<Option<Manifest>> {
    let path = numbered(CHECKPOINTS, number);
    let found = objects.find(&path, None).await?;
    found.map(|bytes| Manifest::from_checkpoint(envelope::unseal(&path, &bytes)?)).transpose()
}

pub(crate) async fn write(objects: &Objects, manifest: &Manifest) -> Result<()> {
    let path = numbered(CHECKPOINTS, manifest.next_slot);
    objects.put(&path, envelope::seal_as(manifest.features.format_version(), &path, &manifest.to_checkpoint())).await?;
    let numbers = objects.list_numbered(CHECKPOINTS).await?;
    for path in numbers.iter().rev().skip(KEPT).map(|number| numbered(CHECKPOINTS, *number)) {
        // A user's own file could be named like a checkpoint, so remove a file only if it starts with our magic bytes.
        // Such a file may be too short to read that many bytes, so a failed read is not an error.
        let start = objects.find(&path, Some(0..envelope::MAGIC.len() as u64)).await;
        if start.is_ok_and(|start| start.is_some_and(|start| start == envelope::MAGIC[..])) {
            objects.remove(vec![path]).await;
        }
    }
    Ok(())
}
