//! The contents of artifacts, stored in pieces so that none is ever held whole.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, stream};
use object_store::path::Path;
use prost::Message;
use sha2::{Digest, Sha256};

use crate::format::{ContentPiece, ContentRef};
use crate::objects::{self, BLOBS, Objects};
use crate::{Result, Store, StoreError};

/// A stored content, which the records of the load that made it may carry.
#[derive(Clone, Debug)]
pub struct Content(Vec<u8>);

impl Content {
    pub(super) fn annex(&self) -> &[u8] {
        &self.0
    }

    /// The annex of an artifact that Backsight writes as lineage.
    pub(crate) fn of_lineage(content: Option<&Self>) -> Result<Self> {
        let stored = parse_ref(content.map_or(&[], Self::annex))?;
        Ok(Self(ContentRef { is_lineage: true, ..stored }.encode_to_vec()))
    }
}

/// Stores one content.
pub struct ContentWriter {
    store: Store,
    stored: ContentRef,
    hasher: Sha256,
    buffer: BytesMut,
}

impl ContentWriter {
    /// Begins a content. If nothing has committed it within 12 hours, it is lost.
    pub fn new(store: &Store) -> Self {
        let stored = ContentRef { name: store.settings.entropy.unique_name(), ..ContentRef::default() };
        Self { store: store.clone(), stored, hasher: Sha256::new(), buffer: BytesMut::new() }
    }

    /// Appends bytes.
    pub async fn write(&mut self, data: &[u8]) -> Result<()> {
        self.hasher.update(data);
        self.buffer.extend_from_slice(data);
        while self.buffer.len() >= self.store.settings.sizes.content_piece_bytes {
            self.write_piece().await?;
        }
        Ok(())
    }

    /// Stores what is left.
    pub async fn finish(mut self) -> Result<Content> {
        if !self.buffer.is_empty() {
            self.write_piece().await?;
        }
        self.stored.sha256 = self.hasher.finalize().to_vec();
        Ok(Content(self.stored.encode_to_vec()))
    }

    async fn write_piece(&mut self) -> Result<()> {
        let data = self.buffer.split_to(self.buffer.len().min(self.store.settings.sizes.content_piece_bytes)).freeze();
        let path = piece_path(&self.stored, self.stored.pieces);
        self.stored.pieces += 1;
        self.stored.bytes += data.len() as u64;
        self.store.objects.put_sealed(&path, &ContentPiece { data }).await
    }
}

pub(crate) fn parse_ref(annex: &[u8]) -> Result<ContentRef> {
    ContentRef::decode(annex).map_err(|error| StoreError::damaged("the place of a content", error))
}

pub(crate) fn piece_path(content: &ContentRef, piece: u64) -> Path {
    objects::path(BLOBS, &format!("{}-{piece}", content.name))
}

/// Each piece is checked before it is returned.
pub(crate) fn read_content(objects: Arc<Objects>, content: ContentRef) -> impl Stream<Item = Result<Bytes>> {
    stream::iter(0..content.pieces).then(move |piece| {
        let (objects, path) = (Arc::clone(&objects), piece_path(&content, piece));
        async move { objects.get_sealed::<ContentPiece>(&path).await.map(|piece| piece.data) }
    })
}
