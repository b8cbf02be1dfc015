//! The contents of artifacts, stored in pieces so that none is ever held whole.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use prost::Message;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::format::{ContentPiece, ContentRef, Part};
use crate::objects::{self, BLOBS, Puts, envelope};
use crate::{Result, Store, StoreError, Uncommitted};

/// Bytes from which data is kept where it lies until it is stored. Less is copied, since it may pin a far larger buffer.
const KEPT_BYTES: usize = 64 << 10;

/// Pieces that a reader fetches ahead.
const READ_AHEAD: usize = 2;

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
        let (pieces, runtime) = (0..content.pieces, self.segments.runtime.clone());
        let read = move |piece| {
            let (objects, path) = (Arc::clone(&objects), piece_path(&content, piece));
            // A task goes on while the reader is busy with the piece before.
            let fetch = runtime.spawn(async move { objects.get_sealed::<ContentPiece>(&path).await });
            async { Ok(fetch.await??.data) }
        };
        stream::iter(pieces).map(read).buffered(READ_AHEAD).boxed()
    }
}

/// Stores one content.
pub struct ContentWriter {
    files: Uncommitted,
    stored: ContentRef,
    /// Of the pieces so far. It is computed off the threads that serve I/O, while the next piece fills.
    hashing: Option<JoinHandle<Sha256>>,
    /// The next piece is these, and then the `tail`.
    kept: Vec<Bytes>,
    tail: BytesMut,
    filled: usize,
    puts: Puts,
}

impl ContentWriter {
    /// Begins a content, whose pieces join `files`.
    pub fn new(files: &Uncommitted) -> Self {
        let stored = ContentRef { name: files.store().objects.new_name(), ..ContentRef::default() };
        let (hashing, kept, tail, puts) = Default::default();
        Self { files: files.clone(), stored, hashing, kept, tail, filled: 0, puts }
    }

    /// Appends bytes. If this fails or is dropped, the writer must be dropped too.
    pub async fn write(&mut self, mut data: Bytes) -> Result<()> {
        let piece_bytes = self.files.store().settings.sizes.content_piece_bytes;
        while !data.is_empty() {
            let fitting = data.split_to(data.len().min(piece_bytes - self.filled));
            self.filled += fitting.len();
            if fitting.len() < KEPT_BYTES {
                self.tail.extend_from_slice(&fitting);
            } else {
                self.kept.extend([self.tail.split().freeze(), fitting]);
            }
            if self.filled == piece_bytes {
                self.write_piece().await?;
            }
        }
        Ok(())
    }

    /// Stores what is left.
    pub async fn finish(mut self) -> Result<Content> {
        if self.filled > 0 {
            self.write_piece().await?;
        }
        self.puts.finish().await?;
        self.stored.sha256 = self.hasher().await?.finalize().to_vec();
        Ok(Content::new(&self.stored))
    }

    async fn hasher(&mut self) -> Result<Sha256> {
        let Some(hashing) = self.hashing.take() else { return Ok(Sha256::new()) };
        Ok(hashing.await?)
    }

    async fn write_piece(&mut self) -> Result<()> {
        let mut data = std::mem::take(&mut self.kept);
        data.push(self.tail.split().freeze());
        data.retain(|bytes| !bytes.is_empty());
        let (hasher, hashed) = (self.hasher().await?, data.clone());
        self.hashing = Some(spawn_blocking(|| hashed.into_iter().fold(hasher, Sha256::chain_update)));
        let path = piece_path(&self.stored, self.stored.pieces);
        self.stored.pieces += 1;
        self.stored.bytes += std::mem::take(&mut self.filled) as u64;
        self.puts.start(|| self.files.put(path, |path| envelope::seal_bytes(path, data))).await
    }
}

pub(crate) fn parse_ref(annex: &[u8]) -> Result<ContentRef> {
    ContentRef::decode(annex).map_err(|error| StoreError::damaged("the place of a content", error))
}

fn piece_path(content: &ContentRef, piece: u64) -> Path {
    objects::path(BLOBS, &format!("{}-{piece}", content.name))
}
