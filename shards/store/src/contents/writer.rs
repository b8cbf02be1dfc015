//! Stores one content, a piece at a time.

use bytes::{Bytes, BytesMut};
use sha2::{Digest, Sha256};
use tokio::task::{JoinHandle, spawn_blocking};

use super::content::piece_path;
use crate::format::ContentRef;
use crate::objects::{Puts, envelope};
use crate::{Content, Result, Uncommitted};

/// Data of at least this size is kept by reference until it is stored. Smaller data is copied, since a reference could
/// pin a far larger buffer.
const KEPT_BYTES: usize = 64 << 10;

/// Stores one content (a file that an artifact carries), a piece at a time.
pub struct ContentWriter {
    files: Uncommitted,
    stored: ContentRef,
    /// The hash of the pieces so far. It is computed off the I/O threads, while the next piece fills.
    hashing: Option<JoinHandle<Sha256>>,
    /// The next piece consists of these buffers followed by `tail`.
    kept: Vec<Bytes>,
    tail: BytesMut,
    filled: usize,
    puts: Puts,
}

impl ContentWriter {
    /// Starts writing a content. Each piece that is stored is added to `files`.
    pub fn new(files: &Uncommitted) -> Self {
        let stored = ContentRef { name: files.backend().objects.new_name(), ..ContentRef::default() };
        let (hashing, kept, tail, puts) = Default::default();
        Self { files: files.clone(), stored, hashing, kept, tail, filled: 0, puts }
    }

    /// Appends bytes. If the call fails or is cancelled, the writer must not be used again.
    pub async fn write(&mut self, mut data: Bytes) -> Result<()> {
        let piece_bytes = self.files.backend().settings.sizes.content_piece_bytes;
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

    /// Stores any buffered bytes, waits for all puts, and returns the reference to the content.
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
        let hasher = self.hasher().await?;
        let hashed = data.clone();
        self.hashing = Some(spawn_blocking(|| hashed.into_iter().fold(hasher, Sha256::chain_update)));
        let path = piece_path(&self.stored, self.stored.pieces);
        self.stored.pieces += 1;
        self.stored.bytes += std::mem::take(&mut self.filled) as u64;
        self.puts.start(|| self.files.put(path, |path| envelope::seal_bytes(path, data))).await
    }
}
