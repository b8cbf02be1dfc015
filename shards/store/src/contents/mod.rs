//! The bytes of files: the contents of artifacts, and the Parquet parts of tables.
//!
//! A *content* is a file that an artifact carries. It is stored in pieces, so that no process ever holds it whole.

mod content;
mod parts;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
pub use content::Content;
pub(crate) use content::parse_ref;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
pub use writer::ContentWriter;

use crate::backend::Backend;
use crate::format::ContentPiece;
use crate::log::{Log, Manifest};
use crate::read::ArtifactVersion;
use crate::segment::Caching;
use crate::{Logseq, Result, StoreError};

/// How many pieces a reader prefetches.
const READ_AHEAD: usize = 2;

/// Reads the bytes of a store's files, and checks them.
#[derive(Clone)]
pub struct Contents {
    pub(crate) backend: Arc<Backend>,
    log: Arc<Log>,
}

impl Contents {
    pub(crate) fn new(backend: &Arc<Backend>, log: &Arc<Log>) -> Self {
        Self { backend: Arc::clone(backend), log: Arc::clone(log) }
    }

    /// The bytes of a content. Each piece is checked before it is returned.
    pub fn read(&self, content: &Content) -> BoxStream<'static, Result<Bytes>> {
        let mut content = content.stored();
        if let Some(part) = content.part.take() {
            return self.part_pieces(Arc::new(part)).boxed();
        }
        let backend = Arc::clone(&self.backend);
        let pieces = 0..content.pieces;
        let read = move |piece| {
            let objects = Arc::clone(&backend.objects);
            let path = content::piece_path(&content, piece);
            // Spawned as a task, so that the fetch goes on while the reader is busy with the previous piece.
            let fetch = backend.runtime().spawn(async move { objects.get_sealed::<ContentPiece>(&path).await });
            async { Ok(fetch.await??.data) }
        };
        stream::iter(pieces).map(read).buffered(READ_AHEAD).boxed()
    }

    /// Streams the content that an artifact has at snapshot `at`. The content of a part's artifact is the Parquet file.
    pub async fn of_artifact(&self, id: &str, at: Logseq) -> Result<BoxStream<'static, Result<Bytes>>> {
        // Expiring old files is not a commit and has no logseq, so the manifest of snapshot `at` may not know of it.
        // Use the newest manifest.
        let manifest = self.log.latest().await?;
        match manifest.tables.part_with_id(id).filter(|part| part.added <= at.0) {
            Some(part) if part.is_expired(manifest.oldest_whole().0) => Err(expired(&manifest, id, at)),
            Some(part) => Ok(self.part_pieces(part).boxed()),
            None => Ok(self.read(&self.find(manifest, id, at).await?)),
        }
    }

    pub(crate) async fn find(&self, manifest: Arc<Manifest>, id: &str, at: Logseq) -> Result<Content> {
        let id = id.to_owned();
        self.backend
            .blocking(move |backend| {
                match ArtifactVersion::find(&manifest, &backend.segments.fetch(Caching::Keep), &id, at)? {
                    None => Err(StoreError::NotFound(format!("there is no artifact `{id}` at snapshot {at}"))),
                    Some(found) if found.content.name.is_empty() => {
                        Err(StoreError::NotFound(format!("artifact `{id}` has no content at snapshot {at}")))
                    }
                    Some(found) if found.until <= manifest.oldest_whole().0 => Err(expired(&manifest, &id, at)),
                    Some(found) => Ok(Content::new(&found.content)),
                }
            })
            .await
    }
}

fn expired(manifest: &Manifest, id: &str, at: Logseq) -> StoreError {
    let before = manifest.oldest_whole();
    StoreError::NotFound(format!(
        "the content that `{id}` had at snapshot {at} was given up by `expire --before {before}`"
    ))
}
