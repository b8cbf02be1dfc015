//! Brings segments and their Bloom filters into memory, and counts the work.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use backsight_memory::unaccounted;
use moka::sync::Cache;
use parquet::bloom_filter::Sbbf;
use tokio::runtime::Handle;

use super::{Run, Segment, file};
use crate::format::SegmentFile;
use crate::objects::Objects;
use crate::rows::RowBuffer;
use crate::{Result, StoreError};

/// Counts the segments that a read has used so far, and lets another thread cancel the read.
#[derive(Debug, Default)]
pub struct ReadProgress {
    offered: AtomicU64,
    read: AtomicU64,
    cached: AtomicU64,
    cancelled: AtomicBool,
}

impl ReadProgress {
    /// Segments fetched from the object store, or taken from the log.
    pub fn segments_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    /// Segments whose rows were in the cache.
    pub fn segments_cached(&self) -> u64 {
        self.cached.load(Relaxed)
    }

    /// Segments that the read did not need.
    pub fn segments_pruned(&self) -> u64 {
        self.offered.load(Relaxed).saturating_sub(self.segments_read() + self.segments_cached())
    }

    /// Makes the read fail before its next segment.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Fails if the read was cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            Err(StoreError::Unavailable("the read was cancelled".into()))
        } else {
            Ok(())
        }
    }

    /// Adds segment counts that were collected separately from this `ReadProgress`.
    pub fn add(&self, read: u64, cached: u64, pruned: u64) {
        self.offered.fetch_add(read + cached + pruned, Relaxed);
        self.read.fetch_add(read, Relaxed);
        self.cached.fetch_add(cached, Relaxed);
    }
}

/// A cached value: decoded rows, a Bloom filter or a block of a part. The form of its cache key determines which.
#[derive(Clone, Debug)]
pub(crate) struct CacheEntry {
    value: Arc<dyn Any + Send + Sync>,
    bytes: usize,
}

impl CacheEntry {
    pub(crate) fn new(bytes: usize, value: impl Any + Send + Sync) -> Self {
        Self { value: Arc::new(value), bytes }
    }

    pub(crate) fn value<T: Any + Send + Sync>(self) -> Result<Arc<T>> {
        self.value.downcast().map_err(|_| StoreError::damaged("the log", "it gives two kinds of file one name"))
    }
}

/// Access to a store's files, with a cache of what has been read from them.
#[derive(Debug)]
pub(crate) struct Segments {
    pub objects: Arc<Objects>,
    pub runtime: Handle,
    pub cache: Cache<String, CacheEntry>,
}

impl Segments {
    pub(crate) fn new(objects: Arc<Objects>, cache_bytes: u64) -> Self {
        let weight = |_: &String, held: &CacheEntry| u32::try_from(held.bytes + 256).unwrap_or(u32::MAX);
        Self {
            objects,
            runtime: Handle::current(),
            cache: Cache::builder().weigher(weight).max_capacity(cache_bytes).build(),
        }
    }

    pub(crate) fn cached_bytes(&self) -> u64 {
        self.cache.run_pending_tasks();
        self.cache.weighted_size()
    }

    /// Drops the decoded segments of runs that an image now serves.
    pub(crate) fn forget(&self, runs: &[Run]) {
        runs.iter().flat_map(Run::files).for_each(|file| self.cache.invalidate(&file.name));
        self.cache.run_pending_tasks();
    }

    pub(crate) fn fetch(self: &Arc<Self>, caching: Caching) -> Fetch {
        Fetch { segments: Arc::clone(self), work: Arc::default(), caching, prune: true, miss_cost: None }
    }
}

/// How a read treats the cache of segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caching {
    /// Cache what is read. For look-ups, since the next one may want the same segment.
    Keep,
    /// Use the cache but add nothing to it. For full scans, which should not evict the segments that look-ups use.
    Pass,
    Off,
}

/// Fetches segments for one read, with that read's options for caching and skipping. The methods block.
#[derive(Clone, Debug)]
pub(crate) struct Fetch {
    pub segments: Arc<Segments>,
    pub work: Arc<ReadProgress>,
    pub caching: Caching,
    /// Whether Bloom filters and logseq ranges may rule segments out.
    pub prune: bool,
    /// If set, each decoded row adds 1 here. The cache uses the total to decide when to build an image.
    pub miss_cost: Option<Arc<AtomicU64>>,
}

impl Fetch {
    pub(super) fn offer(&self, segments: usize) {
        self.work.offered.fetch_add(segments as u64, Relaxed);
    }

    pub(crate) fn rows(&self, segment: &Segment) -> Result<Arc<RowBuffer>> {
        self.work.check()?;
        let mut counter = &self.work.cached;
        let mut read = |file: &SegmentFile| {
            counter = &self.work.read;
            if let Some(miss_cost) = &self.miss_cost {
                miss_cost.fetch_add(segment.about.rows, Relaxed);
            }
            let bytes = self.segments.runtime.block_on(self.segments.objects.get(&file.path(), None))?;
            let rows = RowBuffer::with_capacity(segment.about.rows as usize, segment.about.raw_bytes as usize);
            file::decode(file, bytes, rows).map(|rows| CacheEntry::new(rows.heap_bytes(), rows))
        };
        let rows = match &segment.about.file {
            Some(file) => self.through(self.caching, &file.name, || read(file))?,
            None => {
                counter = &self.work.read;
                inline_rows(segment)?
            }
        };
        counter.fetch_add(1, Relaxed);
        Ok(rows)
    }

    pub(super) fn bloom(&self, file: &SegmentFile) -> Result<Arc<Sbbf>> {
        self.work.check()?;
        let caching = if self.caching == Caching::Off { Caching::Off } else { Caching::Keep };
        self.through(caching, &format!("{}#bloom", file.name), || {
            let range = file.bloom_offset..file.bloom_offset + file.bloom_bytes;
            let bytes = self.segments.runtime.block_on(self.segments.objects.get(&file.path(), Some(range)))?;
            file::decode_bloom(file, &bytes).map(|bloom| CacheEntry::new(bytes.len(), bloom))
        })
    }

    fn through<T: Any + Send + Sync>(
        &self,
        caching: Caching,
        name: &str,
        read: impl FnOnce() -> Result<CacheEntry>,
    ) -> Result<Arc<T>> {
        let cache = &self.segments.cache;
        let held = match caching {
            Caching::Keep => unaccounted(|| cache.try_get_with_by_ref(name, read)).map_err(Arc::unwrap_or_clone),
            Caching::Pass => cache.get(name).map_or_else(read, Ok),
            Caching::Off => read(),
        };
        held?.value()
    }
}

fn inline_rows(segment: &Segment) -> Result<Arc<RowBuffer>> {
    if let Some(rows) = segment.inline.get() {
        return Ok(Arc::clone(rows));
    }
    let rows = RowBuffer::from_framed(segment.about.inline.to_vec());
    let rows = rows.ok_or_else(|| StoreError::damaged("the log", "the rows in a slot are cut short"))?;
    Ok(Arc::clone(segment.inline.get_or_init(|| Arc::new(rows))))
}
