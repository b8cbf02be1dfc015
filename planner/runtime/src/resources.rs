//! What the queries of one node share.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use backsight_memory::Budget;
use backsight_store::{Entropy, Store};
use datafusion::execution::TaskContext;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::Worker;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::memory::{Limits, Pool, SpillSpace};
use crate::threads::Threads;
use crate::{Cluster, DecodeLeaf, Member, Ownership, QueryError, RUN_HEADER, Result, RunMode, Supervisor, supervisor};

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
    /// The limits on memory and disk.
    pub limits: Limits,
    /// A graph traversal holds one of these permits while its search occupies a blocking thread.
    pub walks: Semaphore,
    /// DataFusion's view of the memory pool and of the space for spills.
    pub runtime: Arc<RuntimeEnv>,
    threads: Threads,
    budget: Budget,
    spills: SpillSpace,
    /// The supervisors of the attempts that span nodes, by the id in their [`RUN_HEADER`].
    shared_runs: Mutex<HashMap<String, Weak<supervisor::State>>>,
    pub(crate) decode_leaf: DecodeLeaf,
    make_worker: fn(&Arc<Self>) -> Worker,
    worker: OnceLock<Worker>,
    /// The session options of [`RunMode::FASTEST`]. Cloning them is cheap, and building them is not.
    defaults: SessionConfig,
}

impl Resources {
    /// Starts the query threads.
    ///
    /// `decode_leaf` decodes a source of rows that another node sent, and `make_worker` builds the service that runs
    /// stages. They are passed in because only the top `planner` crate knows every kind of source and every SQL
    /// function.
    pub fn new(
        store: Store,
        cluster: Arc<dyn Cluster>,
        entropy: Arc<dyn Entropy>,
        limits: Limits,
        decode_leaf: DecodeLeaf,
        make_worker: fn(&Arc<Self>) -> Worker,
    ) -> Result<Self> {
        supervisor::supervise_spawned_tasks();
        let spills = SpillSpace::new(limits.spill_bytes);
        let disk = DiskManagerBuilder::default()
            .with_temp_file_factory(Arc::new(spills.clone()))
            .with_max_spill_merge_fan_in(limits.merge_fan_in());
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(Pool::new(limits)))
            .with_disk_manager_builder(disk)
            .build_arc()?;
        runtime.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let threads = Threads::start(limits.is_shared)
            .map_err(|error| QueryError::Unavailable(format!("cannot start threads: {error}")))?;
        Ok(Self {
            store,
            cluster,
            entropy,
            limits,
            walks: Semaphore::new(MAX_WALKS),
            runtime,
            threads,
            budget: Budget::new(limits.allocated_bytes()),
            spills,
            shared_runs: Mutex::default(),
            decode_leaf,
            make_worker,
            worker: OnceLock::new(),
            defaults: RunMode::FASTEST.configure(SessionConfig::new()),
        })
    }

    /// The service that runs stages, for other nodes and for this one.
    pub fn worker(self: &Arc<Self>) -> &Worker {
        self.worker.get_or_init(|| (self.make_worker)(self))
    }

    /// The bytes of memory that queries have allocated.
    pub fn memory_used(&self) -> usize {
        self.budget.used()
    }

    /// The bytes of disk that spills take.
    pub fn disk_used(&self) -> u64 {
        self.spills.used()
    }

    /// The threads of low priority, on which large queries run.
    pub fn background(&self) -> &Handle {
        &self.threads.background
    }

    /// A new supervisor, for work that is not an attempt, such as planning.
    pub fn supervisor(&self) -> Supervisor {
        Supervisor::new(self.budget.open(), None, self.limits, &self.threads)
    }

    pub(crate) fn supervisor_of_attempt(&self, mode: RunMode) -> Supervisor {
        Supervisor::new(self.budget.open(), Some(mode), self.limits, &self.threads)
    }

    /// The headers for the calls by which the current attempt sends stages to other nodes. `span` is the calls' parent
    /// in a trace.
    pub fn stage_headers(&self, span: &tracing::Span) -> HeaderMap {
        let id = self.entropy.unique_name();
        let mut headers = self.cluster.trace_headers(span);
        headers.extend(RunMode::current().to_header(&id).map(|run| (http::HeaderName::from_static(RUN_HEADER), run)));
        // Register the supervisor under `id`. Other nodes call back to fetch the output of stages that run here, and
        // those calls must run under this attempt's supervisor.
        if let Some(supervisor) = Supervisor::with_current(Supervisor::clone) {
            self.shared_supervisor(&id, || supervisor);
        }
        headers
    }

    /// The supervisor of the attempt that a call from another node belongs to. The attempt's first call to this node
    /// creates the supervisor.
    pub fn supervisor_of_call(&self, headers: &HeaderMap) -> Supervisor {
        match RunMode::from_headers(headers) {
            Some((id, mode)) => self.shared_supervisor(id, || self.supervisor_of_attempt(mode)),
            None => self.supervisor(),
        }
    }

    fn shared_supervisor(&self, id: &str, make: impl FnOnce() -> Supervisor) -> Supervisor {
        let mut runs = self.shared_runs.lock();
        runs.get(id).and_then(Supervisor::upgrade).unwrap_or_else(|| {
            let supervisor = make();
            runs.retain(|_, state| state.strong_count() > 0);
            runs.insert(id.to_owned(), supervisor.downgrade());
            supervisor
        })
    }

    /// The nodes that an attempt uses, and the shards of each.
    pub fn ownership(&self, mode: RunMode) -> Arc<Ownership> {
        let all = self.cluster.ownership();
        if !mode.is_alone {
            return all;
        }
        let own = Member { address: all.own_address().to_owned(), channel: None };
        Arc::new(Ownership::new(vec![own], self.store.shards()))
    }

    /// The session options for running operators in `mode`.
    pub fn config(&self, mode: RunMode) -> SessionConfig {
        if mode == RunMode::FASTEST { self.defaults.clone() } else { mode.configure(self.defaults.clone()) }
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
