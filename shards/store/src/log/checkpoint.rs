//! Checkpoints: manifests written out, so that opening a store skips the slots before them.
//!
//! They hold nothing that the log does not, so one that is damaged or gone costs time and no more.

use super::Manifest;
use crate::objects::{CHECKPOINTS, Objects, envelope, numbered};
use crate::{Result, StoreError};

/// More than one, since a reader may have listed the older just before the newer was written.
const KEPT: usize = 2;

/// Listings to try when a writer removes checkpoints as fast as they are found.
const LISTINGS: usize = 3;

/// The newest sound checkpoint that is past slot `after`.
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
        // A user's file may have such a name, and may be too short to read this much of.
        let start = objects.find(&path, Some(0..envelope::MAGIC.len() as u64)).await;
        if start.is_ok_and(|start| start.is_some_and(|start| start == envelope::MAGIC[..])) {
            objects.remove(vec![path]).await;
        }
    }
    Ok(())
}
