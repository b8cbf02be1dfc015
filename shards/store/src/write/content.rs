//! The contents of artifacts, stored in pieces so that none is ever held whole.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use prost::Message;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::task::JoinHandle;

use crate::format::{ContentPiece, ContentRef, Part};
use crate::objects::{self, BLOBS};
use crate::{Result, Store, StoreError};

/// A stored content, which the records of the commit that it was stored for may carry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content(Vec<u8>);

impl Content {
    pub(crate) fn new(stored: &ContentRef) -> Self {
        Self(stored.encode_to_vec())
    }

    pub(super) fn annex(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn stored(&self) -> ContentRef {
        parse_ref(&self.0).unwrap_or_default()
    }

    /// The annex of an artifact that Backsight writes as lineage.
    pub(crate) fn of_lineage(content: Option<&Self>) -> Self {
        Self::new(&ContentRef { is_lineage: true, ..content.map(Self::stored).unwrap_or_default() })
    }

    /// The id of the artifact of a file with these bytes.
    pub fn file_id(&self) -> String {
        format!("sha256:{}", hex::encode(self.stored().sha256))
    }

    /// Its size.
    pub fn bytes(&self) -> u64 {
        self.stored().bytes
    }

    /// Its rows, if it was stored as Parquet.
    pub fn rows(&self) -> Option<u64> {
        self.stored().part.map(|part| part.rows)
    }
}

impl ContentRef {
    /// Its objects.
    pub(crate) fn paths(&self) -> impl Iterator<Item = Path> {
        (0..self.pieces).map(|piece| piece_path(self, piece)).chain(self.part.as_ref().map(Part::path))
    }
}

impl Store {
    /// The bytes of a content. Each piece is checked before it is returned.
    pub fn read_content(&self, content: &Content) -> BoxStream<'static, Result<Bytes>> {
        let (objects, mut content) = (Arc::clone(&self.objects), content.stored());
        if let Some(part) = content.part.take() {
            return self.part_pieces(Arc::new(part)).boxed();
        }
        let pieces = 0..content.pieces;
        let read = move |piece| {
            let (objects, path) = (Arc::clone(&objects), piece_path(&content, piece));
            async move { objects.get_sealed::<ContentPiece>(&path).await.map(|piece| piece.data) }
        };
        stream::iter(pieces).then(read).boxed()
    }

    /// Removes contents that were stored and will never be committed.
    pub async fn discard_contents(&self, contents: &[Content]) {
        self.objects
            .remove(contents.iter().flat_map(|content| Vec::from_iter(content.stored().paths())).collect())
            .await;
    }
}

/// Stores one content.
pub struct ContentWriter {
    store: Store,
    stored: ContentRef,
    hasher: Sha256,
    buffer: BytesMut,
    /// The piece that is being stored while the next fills.
    storing: Option<JoinHandle<Result<()>>>,
}

impl ContentWriter {
    /// Begins a content. If nothing has committed it within 12 hours, it is lost.
    pub fn new(store: &Store) -> Self {
        let stored = ContentRef { name: store.settings.entropy.unique_name(), ..ContentRef::default() };
        Self { store: store.clone(), stored, hasher: Sha256::new(), buffer: BytesMut::new(), storing: None }
    }

    /// Appends bytes.
    pub async fn write(&mut self, mut data: &[u8]) -> Result<()> {
        self.hasher.update(data);
        let piece_bytes = self.store.settings.sizes.content_piece_bytes;
        while !data.is_empty() {
            let fitting;
            (fitting, data) = data.split_at(data.len().min(piece_bytes - self.buffer.len()));
            self.buffer.extend_from_slice(fitting);
            if self.buffer.len() == piece_bytes {
                self.write_piece().await?;
                self.buffer.reserve(piece_bytes);
            }
        }
        Ok(())
    }

    /// Stores what is left.
    pub async fn finish(mut self) -> Result<Content> {
        if !self.buffer.is_empty() {
            self.write_piece().await?;
        }
        self.settle().await?;
        self.stored.sha256 = self.hasher.finalize().to_vec();
        Ok(Content::new(&self.stored))
    }

    /// Removes what was stored.
    pub async fn discard(mut self) {
        // The piece goes whether or not it was stored.
        let _ = self.settle().await;
        self.store.objects.remove(self.stored.paths().collect()).await;
    }

    async fn write_piece(&mut self) -> Result<()> {
        self.settle().await?;
        let (data, objects) = (std::mem::take(&mut self.buffer).freeze(), Arc::clone(&self.store.objects));
        let path = piece_path(&self.stored, self.stored.pieces);
        self.stored.pieces += 1;
        self.stored.bytes += data.len() as u64;
        self.storing = Some(tokio::spawn(async move { objects.put_sealed(&path, &ContentPiece { data }).await }));
        Ok(())
    }

    async fn settle(&mut self) -> Result<()> {
        let Some(storing) = self.storing.take() else { return Ok(()) };
        storing.await.map_err(|error| StoreError::unavailable("store a content", error))?
    }
}

pub(crate) fn parse_ref(annex: &[u8]) -> Result<ContentRef> {
    ContentRef::decode(annex).map_err(|error| StoreError::damaged("the place of a content", error))
}

fn piece_path(content: &ContentRef, piece: u64) -> Path {
    objects::path(BLOBS, &format!("{}-{piece}", content.name))
}
