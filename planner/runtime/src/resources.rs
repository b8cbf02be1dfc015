//! What the queries of one node share.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use backsight_store::{Entropy, Store};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::Worker;
use tokio::sync::Semaphore;

use crate::{Cluster, DecodeLeaf, QueryError, Result, Threads};

/// The most bytes in a batch, assuming that every row is as wide as the store's widest.
const BATCH_BYTES: u64 = 64 << 20;

/// The most graph traversals that may hold a blocking thread at once.
const MAX_WALKS: usize = 64;

/// What the queries of one node share.
pub struct Resources {
    /// The data.
    pub store: Store,
    /// The other nodes.
    pub cluster: Arc<dyn Cluster>,
    /// The source of unique ids for the stages that are sent to other nodes.
    pub entropy: Arc<dyn Entropy>,
    /// The threads that queries compute on.
    pub threads: Threads,
    /// A graph traversal holds one of these permits while its search occupies a blocking thread.
    pub walks: Semaphore,
    /// DataFusion's memory pool and spill files.
    pub runtime: Arc<RuntimeEnv>,
    pub(crate) decode_leaf: DecodeLeaf,
    make_worker: fn(&Arc<Self>) -> Worker,
    worker: OnceLock<Worker>,
    defaults: SessionConfig,
}

impl Resources {
    /// Starts the query threads. All queries together get `memory_bytes`.
    ///
    /// `decode_leaf` decodes a source of rows that another node sent, and `make_worker` builds the service that runs
    /// stages. They are passed in because only the top `planner` crate knows every kind of source and every SQL
    /// function.
    pub fn new(
        store: Store,
        cluster: Arc<dyn Cluster>,
        entropy: Arc<dyn Entropy>,
        memory_bytes: usize,
        decode_leaf: DecodeLeaf,
        make_worker: fn(&Arc<Self>) -> Worker,
    ) -> Result<Self> {
        let pool = Arc::new(GreedyMemoryPool::new(memory_bytes));
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool).build_arc()?;
        runtime.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let threads =
            Threads::start().map_err(|error| QueryError::Unavailable(format!("cannot start threads: {error}")))?;
        // A sort reserves this much memory for each partition before it has read a row.
        let defaults = SessionConfig::new().with_sort_spill_reservation_bytes((memory_bytes / 256).min(1 << 20));
        Ok(Self {
            store,
            cluster,
            entropy,
            threads,
            walks: Semaphore::new(MAX_WALKS),
            runtime,
            decode_leaf,
            make_worker,
            worker: OnceLock::new(),
            defaults,
        })
    }

    /// The service that runs stages, for other nodes and for this one.
    pub fn worker(self: &Arc<Self>) -> &Worker {
        self.worker.get_or_init(|| (self.make_worker)(self))
    }

    /// Applies this node's memory limits to `config`.
    pub fn with_limits(&self, config: SessionConfig) -> SessionConfig {
        config.with_sort_spill_reservation_bytes(self.defaults.options().execution.sort_spill_reservation_bytes)
    }

    /// How many rows a batch should have, given that no row is larger than `widest` bytes.
    pub fn batch_rows(&self, widest: u64) -> usize {
        (BATCH_BYTES / widest.max(1)).clamp(16, 8192) as usize
    }

    /// This node's session options, with `batch_rows` rows in a batch.
    pub fn config(&self, batch_rows: usize) -> SessionConfig {
        let is_default = batch_rows == self.defaults.batch_size();
        if is_default { self.defaults.clone() } else { self.defaults.clone().with_batch_size(batch_rows) }
    }

    /// Creates a DataFusion task context with no SQL functions registered, for operators that do not look any up.
    pub fn context(&self, config: SessionConfig) -> Arc<TaskContext> {
        Arc::new(TaskContext::new(
            None,
            String::new(),
            config,
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            Arc::clone(&self.runtime),
        ))
    }
}

impl fmt::Debug for Resources {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Resources").field("store", &self.store).finish_non_exhaustive()
    }
}
