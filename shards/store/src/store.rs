//! An open store.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use futures::Stream;
use tokio::sync::{Mutex, Notify, Semaphore};
use tokio_util::task::TaskTracker;

use crate::cache::Cache;
use crate::clock::StoreClock;
use crate::log::{Log, read_slot};
use crate::objects::Objects;
use crate::segment::Segments;
use crate::write::{Queue, WriteKey};
use crate::{
    Ancestry, Clock, Commit, Entropy, Family, Location, LogPosition, Logseq, Machine, Result, ShardCount, ShardId,
    Sizes, StoreError,
};

/// Blocking tasks at once. They wait for requests that use the runtime's blocking threads too, so they must never
/// take them all.
const BLOCKING_TASKS: usize = 64;

/// How a process runs a store. None of it is stored, and none changes an answer.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The sizes of the cache, and of what this process writes.
    pub sizes: Sizes,
    /// The machine's clock. It is corrected if it is far from the store's.
    pub clock: Arc<dyn Clock>,
    /// Names files and slots.
    pub entropy: Arc<dyn Entropy>,
    /// Counts each write until it has committed or cleaned up. A process waits for these before it ends.
    pub writes_in_progress: TaskTracker,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sizes: Sizes::default(),
            clock: Arc::new(Machine),
            entropy: Arc::new(Machine),
            writes_in_progress: TaskTracker::new(),
        }
    }
}

/// An open store. Clones share one cache and one queue of writes. Any number of processes may have a store open.
#[derive(Clone)]
pub struct Store {
    pub(crate) parts: Arc<Parts>,
    /// Of the one write that it is for.
    pub(crate) key: Option<WriteKey>,
}

pub struct Parts {
    pub(crate) settings: Settings,
    pub(crate) objects: Arc<Objects>,
    pub(crate) clock: StoreClock,
    pub(crate) log: Log,
    pub(crate) segments: Arc<Segments>,
    pub(crate) cache: Cache,
    pub(crate) queue: Queue,
    /// Tells background upkeep that this process has committed.
    pub(crate) changed: Notify,
    /// Held while this process compacts.
    pub(crate) compacting: Mutex<()>,
    blocking: Arc<Semaphore>,
}

/// How much a shard holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSize {
    /// Versions and tombstones of artifacts.
    pub artifact_versions: u64,
    /// Versions and tombstones of the edges that start in it.
    pub edge_versions: u64,
    /// Segments of every family, those inside slots included.
    pub segments: u64,
    /// Their stored bytes.
    pub bytes: u64,
}

impl Store {
    /// Makes a store where there is none, and where no file is in the way of a store's own.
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
        let segment_bytes = settings.sizes.cache_bytes / 4;
        let numbering = xxhash_rust::xxh3::xxh3_64(settings.entropy.unique_name().as_bytes());
        let parts = Parts {
            segments: Arc::new(Segments::new(Arc::clone(&objects), segment_bytes)),
            cache: Cache::new(log.known().shards, settings.sizes.cache_bytes - segment_bytes, numbering),
            clock: StoreClock::new(&objects, &settings.clock),
            queue: Queue::default(),
            changed: Notify::new(),
            compacting: Mutex::default(),
            blocking: Arc::new(Semaphore::new(BLOCKING_TASKS)),
            settings,
            objects,
            log,
        };
        Ok(Some(Self { parts: Arc::new(parts), key: None }))
    }

    /// Random, and the same for every process that opens this store.
    pub fn id(&self) -> String {
        self.log.known().store_id.clone()
    }

    /// How many shards it has.
    pub fn shards(&self) -> ShardCount {
        self.log.known().shards
    }

    /// The time in microseconds since 1970 UTC. Once this process has written, it is true to the store's clock.
    pub fn now(&self) -> i64 {
        self.clock.now()
    }

    /// 32 hex digits that no other writer will come up with.
    pub fn unique_name(&self) -> String {
        self.settings.entropy.unique_name()
    }

    /// The end of the log, as far as this process has read it.
    pub fn position(&self) -> LogPosition {
        self.log.known().position()
    }

    /// Whether this store has the history that another process has read.
    pub async fn ancestry(&self, position: &LogPosition) -> Result<Ancestry> {
        self.log.ancestry(position).await
    }

    /// The newest logseq that this process has seen, with no request.
    pub fn known_logseq(&self) -> Logseq {
        self.log.known().logseq
    }

    /// The requests that this process has made to the object store.
    pub fn requests(&self) -> u64 {
        self.objects.requests()
    }

    /// The bytes in the cache, and the most that it may hold.
    pub fn cache_use(&self) -> (u64, u64) {
        (self.cache.bytes() + self.segments.cached_bytes(), self.settings.sizes.cache_bytes)
    }

    /// How much a shard holds, as far as this process has read the log.
    pub fn shard_size(&self, shard: ShardId) -> ShardSize {
        let mut size = ShardSize::default();
        for run in self.log.known().all_runs().filter(|run| run.lane.shard == shard) {
            size.artifact_versions += if run.lane.family == Family::Artifacts { run.rows() } else { 0 };
            size.edge_versions += if run.lane.family == Family::Edges { run.rows() } else { 0 };
            size.segments += run.segments.len() as u64;
            size.bytes += run.files().map(|file| file.bytes).sum::<u64>();
            size.bytes += run.segments.iter().map(|segment| segment.about.inline.len() as u64).sum::<u64>();
        }
        size
    }

    /// The commits, or the `last` few, oldest first and some at a time.
    pub async fn commits(&self, last: Option<u64>) -> Result<impl Stream<Item = Result<Vec<Commit>>> + use<>> {
        let newest = self.latest().await?;
        Ok(newest.commits(Logseq(newest.logseq().0.saturating_sub(last.unwrap_or(u64::MAX))).next()))
    }

    /// Runs blocking work off the threads that serve I/O.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = Arc::clone(&self.blocking).acquire_owned().await;
        let (store, span) = (self.clone(), tracing::Span::current());
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            span.in_scope(|| work(&store))
        });
        task.await?
    }
}

#[doc(hidden)]
impl Deref for Store {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Store").field(&self.id()).finish()
    }
}
