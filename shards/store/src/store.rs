//! [`Store`], the entry point, which puts the components of an open store together.

use std::fmt;
use std::sync::Arc;

use futures::Stream;

use crate::backend::Backend;
use crate::cache::Cache;
use crate::log::{Log, history, read_slot};
use crate::objects::Objects;
use crate::{
    Ancestry, Commit, Committer, Contents, Family, Location, LogPosition, Logseq, Result, Settings, ShardCount,
    ShardId, Snapshot, StoreError, Upkeep, WriteKey,
};

/// An open store. Clones share one cache and one queue of writes. Any number of processes may have a store open.
///
/// Records and tables are read through a [`Snapshot`]. Everything else goes through one of three components:
/// [`committer`](Self::committer) to write, [`contents`](Self::contents) to read the bytes of files, and
/// [`upkeep`](Self::upkeep) to compact, check and copy.
#[derive(Clone)]
pub struct Store {
    pub(crate) components: Arc<Components>,
    committer: Committer,
}

/// The components that all clones of a store share.
pub(crate) struct Components {
    pub backend: Arc<Backend>,
    pub log: Arc<Log>,
    pub cache: Cache,
    contents: Contents,
    upkeep: Upkeep,
}

/// How much a shard holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSize {
    /// Versions and tombstones of artifacts.
    pub artifact_versions: u64,
    /// Versions and tombstones of the edges whose `from` is in this shard.
    pub edge_versions: u64,
    /// The segments of all the shard's keyspaces, including those stored inside the log's slots.
    pub segments: u64,
    /// The stored bytes of those segments.
    pub bytes: u64,
}

impl Store {
    /// Creates a store. Fails if the location already has one, or has other files in the folders that a store uses.
    pub async fn create(location: &Location, shards: ShardCount, settings: Settings) -> Result<Self> {
        let objects = Arc::new(Objects::at(location, true, &settings.entropy)?);
        let is_made = match objects.check_unused(location, |_| false).await {
            Ok(()) => Log::create(&objects, &settings, shards).await?,
            Err(_) if !matches!(read_slot(&objects, 0).await, Ok(None) | Err(StoreError::Unavailable(_))) => false,
            Err(error) => return Err(error),
        };
        if !is_made {
            return Err(StoreError::Exists(format!("there is already a store at {location}")));
        }
        Self::over(objects, settings).await?.ok_or_else(|| location.holds_no_store())
    }

    /// Opens a store that exists.
    #[tracing::instrument(skip_all, fields(%location))]
    pub async fn open(location: &Location, settings: Settings) -> Result<Self> {
        let objects = Arc::new(Objects::at(location, false, &settings.entropy)?);
        Self::over(objects, settings).await?.ok_or_else(|| location.holds_no_store())
    }

    /// Opens a store, making it with the default shard count if there is none.
    pub async fn open_or_create(location: &Location, settings: Settings) -> Result<Self> {
        match Self::open(location, settings.clone()).await {
            Err(StoreError::NotFound(_)) => match Self::create(location, ShardCount::DEFAULT, settings.clone()).await {
                Err(StoreError::Exists(_)) => Self::open(location, settings).await,
                created => created,
            },
            opened => opened,
        }
    }

    async fn over(objects: Arc<Objects>, settings: Settings) -> Result<Option<Self>> {
        let Some(log) = Log::open(&objects, &settings).await? else { return Ok(None) };
        let log = Arc::new(log);
        let segment_bytes = settings.sizes.cache_bytes / 4;
        let epoch = xxhash_rust::xxh3::xxh3_64(settings.entropy.unique_name().as_bytes());
        let cache = Cache::new(log.known().shards, settings.sizes.cache_bytes - segment_bytes, epoch);
        let backend = Arc::new(Backend::new(objects, settings, segment_bytes));
        let committer = Committer::new(&backend, &log);
        let contents = Contents::new(&backend, &log);
        let upkeep = Upkeep::new(&committer, &contents);
        Ok(Some(Self { components: Arc::new(Components { backend, log, cache, contents, upkeep }), committer }))
    }

    /// Makes commits.
    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    /// Reads the bytes of contents, parts and scratch files.
    pub fn contents(&self) -> &Contents {
        &self.components.contents
    }

    /// Compacts, expires, checks and copies the store.
    pub fn upkeep(&self) -> &Upkeep {
        &self.components.upkeep
    }

    /// A handle for one write with an idempotency key. The write is refused if a write with the same key has already
    /// been committed.
    pub fn keyed(&self, key: Option<WriteKey>) -> Self {
        Self { components: Arc::clone(&self.components), committer: self.committer.keyed(key) }
    }

    /// The snapshot with every commit that any node has acknowledged.
    pub async fn latest(&self) -> Result<Snapshot> {
        let manifest = self.components.log.latest().await?;
        Ok(Snapshot::new(self, manifest.logseq, manifest))
    }

    /// The snapshot with this logseq.
    pub async fn snapshot(&self, logseq: Logseq) -> Result<Snapshot> {
        let manifest = self.components.log.covering(logseq).await?;
        manifest.check_has(logseq)?;
        Ok(Snapshot::new(self, logseq, manifest))
    }

    /// The snapshot of the last commit at or before a time, in microseconds since 1970 UTC.
    pub async fn snapshot_at_time(&self, micros: i64) -> Result<Snapshot> {
        let manifest = self.components.log.latest().await?;
        let logseq = history::at_time(&self.components.backend.objects, &manifest, micros).await?;
        Ok(Snapshot::new(self, logseq, manifest))
    }

    /// The store's id. It is random, and the same for every process that opens this store.
    pub fn id(&self) -> String {
        self.components.log.known().store_id.clone()
    }

    /// How many shards it has.
    pub fn shards(&self) -> ShardCount {
        self.components.log.known().shards
    }

    /// The time in microseconds since 1970 UTC. Once this process has written, the time follows the store's clock.
    pub fn now(&self) -> i64 {
        self.components.backend.clock.now()
    }

    /// 32 hex digits that no other writer will generate.
    pub fn unique_name(&self) -> String {
        self.components.backend.settings.entropy.unique_name()
    }

    /// The end of the log, as far as this process has read it.
    pub fn position(&self) -> LogPosition {
        self.components.log.known().position()
    }

    /// Checks whether this store's log contains `position`, which another process has read, and if not, how the two
    /// logs differ.
    pub async fn ancestry(&self, position: &LogPosition) -> Result<Ancestry> {
        self.components.log.ancestry(position).await
    }

    /// The newest logseq that this process has seen. This makes no request to the object store.
    pub fn known_logseq(&self) -> Logseq {
        self.components.log.known().logseq
    }

    /// The requests that this process has made to the object store.
    pub fn requests(&self) -> u64 {
        self.components.backend.objects.requests()
    }

    /// The bytes in the cache, and the most that it may hold.
    pub fn cache_use(&self) -> (u64, u64) {
        (
            self.components.cache.bytes() + self.components.backend.segments.cached_bytes(),
            self.components.backend.settings.sizes.cache_bytes,
        )
    }

    /// How much a shard holds, as far as this process has read the log.
    pub fn shard_size(&self, shard: ShardId) -> ShardSize {
        let mut size = ShardSize::default();
        for run in self.components.log.known().all_runs().filter(|run| run.keyspace.shard == shard) {
            size.artifact_versions += if run.keyspace.family == Family::Artifacts { run.rows() } else { 0 };
            size.edge_versions += if run.keyspace.family == Family::Edges { run.rows() } else { 0 };
            size.segments += run.segments.len() as u64;
            size.bytes += run.files().map(|file| file.bytes).sum::<u64>();
            size.bytes += run.segments.iter().map(|segment| segment.about.inline.len() as u64).sum::<u64>();
        }
        size
    }

    /// All commits, or only the newest `last` commits, in batches and oldest first.
    pub async fn commits(&self, last: Option<u64>) -> Result<impl Stream<Item = Result<Vec<Commit>>> + use<>> {
        let newest = self.latest().await?;
        Ok(newest.commits(Logseq(newest.logseq().0.saturating_sub(last.unwrap_or(u64::MAX))).next()))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Store").field(&self.id()).finish()
    }
}
