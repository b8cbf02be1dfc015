//! What all components of an open store share: the object store, its clock, the segment reader, and threads.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::clock::StoreClock;
use crate::objects::Objects;
use crate::segment::Segments;
use crate::{Clock, Entropy, Machine, Result, Sizes};

/// The most blocking tasks that run at once. Each may wait for a request that needs one of the runtime's blocking
/// threads too, so these tasks must never take all of those threads.
const BLOCKING_TASKS: usize = 64;

/// One process's settings for a store. They are not persisted, and they do not affect query results.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The sizes of the cache, and of what this process writes.
    pub sizes: Sizes,
    /// The machine's clock. It is corrected if it is far from the store's.
    pub clock: Arc<dyn Clock>,
    /// The source of random names for files, and of ids for slots.
    pub entropy: Arc<dyn Entropy>,
    /// Tracks each write until it has committed or cleaned up. A process waits for the tracker before it exits.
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

pub(crate) struct Backend {
    pub settings: Settings,
    pub objects: Arc<Objects>,
    pub clock: StoreClock,
    pub segments: Arc<Segments>,
    blocking: Arc<Semaphore>,
}

impl Backend {
    /// `cache_bytes` is the size of the cache of segments and parts.
    pub(crate) fn new(objects: Arc<Objects>, settings: Settings, cache_bytes: u64) -> Self {
        Self {
            segments: Arc::new(Segments::new(Arc::clone(&objects), cache_bytes)),
            clock: StoreClock::new(&objects, &settings.clock),
            blocking: Arc::new(Semaphore::new(BLOCKING_TASKS)),
            settings,
            objects,
        }
    }

    /// The runtime that serves I/O. Requests are spawned on it, since a caller's own threads may be busy computing.
    pub(crate) fn runtime(&self) -> &Handle {
        &self.segments.runtime
    }

    /// Runs blocking work off the threads that serve I/O.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = Arc::clone(&self.blocking).acquire_owned().await;
        let backend = Arc::clone(self);
        let span = tracing::Span::current();
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            span.in_scope(|| work(&backend))
        });
        task.await?
    }
}
