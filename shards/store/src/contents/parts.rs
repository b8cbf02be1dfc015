//! Reads the bytes of a table's part. They are checked and cached a block at a time.

use std::ops::Range;
use std::sync::Arc;

use backsight_memory::unaccounted;
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use xxhash_rust::xxh3::xxh3_64;

use crate::segment::CacheEntry;
use crate::table::{BLOCK_BYTES, Part};
use crate::{Contents, Result};

/// Bytes of each request when a whole file is read.
const PIECE_BYTES: u64 = 64 * BLOCK_BYTES;

impl Contents {
    /// Some bytes of a part.
    pub async fn read_part(&self, part: &Part, range: Range<u64>, use_cache: bool) -> Result<Bytes> {
        if range.start > range.end || range.end > part.bytes {
            return Err(part.damaged("its footer points outside it"));
        }
        let blocks = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
        let first = blocks.start * BLOCK_BYTES;
        let cache = &self.backend.segments.cache;
        let name = |block| format!("{}#{block}", part.file);
        // The operating system already caches a folder's files, and frees that memory under pressure.
        let use_cache = use_cache && !self.backend.objects.is_local();
        let cached = blocks.clone().map(|block| use_cache.then(|| cache.get(&name(block))).flatten());
        let bytes = match cached.collect::<Option<Vec<_>>>() {
            Some(held) => {
                let held: Vec<Arc<Bytes>> = held.into_iter().map(CacheEntry::value).collect::<Result<_>>()?;
                held.iter().map(|block| &block[..]).collect::<Vec<_>>().concat().into()
            }
            None => {
                let bytes = self.fetch_blocks(part, first..part.bytes.min(blocks.end * BLOCK_BYTES)).await?;
                for (block, data) in blocks.zip(bytes.chunks(BLOCK_BYTES as usize)).filter(|_| use_cache) {
                    unaccounted(|| {
                        cache.insert(name(block), CacheEntry::new(data.len(), Bytes::copy_from_slice(data)))
                    });
                }
                bytes
            }
        };
        Ok(bytes.slice((range.start - first) as usize..(range.end - first) as usize))
    }

    /// Fetches whole blocks in one request, and checks them.
    async fn fetch_blocks(&self, part: &Part, range: Range<u64>) -> Result<Bytes> {
        let objects = Arc::clone(&self.backend.objects);
        let path = part.path();
        let first = (range.start / BLOCK_BYTES) as usize;
        let length = range.end - range.start;
        // The caller's threads may be busy computing, which would stall a connection, so the request runs on the I/O
        // runtime.
        let bytes = self.backend.runtime().spawn(async move { objects.get(&path, Some(range)).await }).await??;
        let expected = part.checksums.iter().copied().skip(first).take(length.div_ceil(BLOCK_BYTES) as usize);
        let is_sound = bytes.len() as u64 == length && bytes.chunks(BLOCK_BYTES as usize).map(xxh3_64).eq(expected);
        if is_sound { Ok(bytes) } else { Err(part.damaged("its checksum does not match")) }
    }

    /// Streams the whole file, bypassing the cache.
    pub(crate) fn part_pieces(&self, part: Arc<Part>) -> impl Stream<Item = Result<Bytes>> + use<> {
        let contents = self.clone();
        stream::iter((0..part.bytes).step_by(PIECE_BYTES as usize)).then(move |start| {
            let contents = contents.clone();
            let part = Arc::clone(&part);
            async move { contents.fetch_blocks(&part, start..part.bytes.min(start + PIECE_BYTES)).await }
        })
    }

    pub(crate) async fn verify_part(&self, part: &Arc<Part>) -> Result<u64> {
        let file = self.backend.objects.get(&part.path(), None).await?;
        let is_sound = file.chunks(BLOCK_BYTES as usize).map(xxh3_64).eq(part.checksums.iter().copied());
        if is_sound { Ok(part.bytes) } else { Err(part.damaged("its checksum does not match")) }
    }
}
