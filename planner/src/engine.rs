//! The planner's door: queries as a coordinator, and stages and rounds as a shard node.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use backsight_proto::query_request::Query as Question;
use backsight_proto::{ExpandRequest, ExpandResponse, ExplainResponse, QueryRequest};
use backsight_store::{Entropy, Store, WriteKey};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::Worker;
use futures::TryStreamExt;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::answer::{Answer, Rows, recover};
use crate::cluster::check_position;
use crate::error::refuse;
use crate::measure::Measures;
use crate::operators::Run;
use crate::operators::traversal::expand_for_peer;
use crate::query::{Query, header};
use crate::threads::Threads;
use crate::{Cluster, Description, QueryError, Result, sql, worker};

/// What a merged batch may hold, if every row is as wide as the store's widest.
const BATCH_BYTES: u64 = 64 << 20;

/// Walks that may hold a blocking thread at once.
const MAX_WALKS: usize = 64;

/// What the queries of one node share.
pub(crate) struct Services {
    pub store: Store,
    pub cluster: Arc<dyn Cluster>,
    pub entropy: Arc<dyn Entropy>,
    pub threads: Threads,
    pub walks: Semaphore,
    pub runtime: Arc<RuntimeEnv>,
    worker: OnceLock<Worker>,
    defaults: SessionConfig,
}

impl Services {
    pub(crate) fn worker(self: &Arc<Self>) -> &Worker {
        self.worker.get_or_init(|| worker::worker(self))
    }

    /// Another session's options, with this node's limits.
    pub(crate) fn with_limits(&self, config: SessionConfig) -> SessionConfig {
        config.with_sort_spill_reservation_bytes(self.defaults.options().execution.sort_spill_reservation_bytes)
    }

    /// The rows of a batch, if none takes more than `widest` bytes.
    pub(crate) fn batch_rows(&self, widest: u64) -> usize {
        (BATCH_BYTES / widest.max(1)).clamp(16, 8192) as usize
    }

    pub(crate) fn config(&self, batch_rows: usize) -> SessionConfig {
        let is_default = batch_rows == self.defaults.batch_size();
        if is_default { self.defaults.clone() } else { self.defaults.clone().with_batch_size(batch_rows) }
    }

    pub(crate) fn context(&self, config: SessionConfig) -> Arc<TaskContext> {
        let runtime = Arc::clone(&self.runtime);
        Arc::new(TaskContext::new(
            None,
            String::new(),
            config,
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            runtime,
        ))
    }
}

impl fmt::Debug for Services {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Services").field("store", &self.store).finish_non_exhaustive()
    }
}

/// Whether a statement may commit.
#[derive(Clone, Debug)]
pub enum Writing {
    /// It may not.
    Denied,
    /// It may. With a key it does so once, however often it is sent.
    Allowed(Option<WriteKey>),
}

/// Plans and runs queries for one node.
#[derive(Clone, Debug)]
pub struct Engine(Arc<Services>);

impl Engine {
    /// Starts the threads that compute. All queries together get `memory_bytes`; past that they spill, or fail.
    pub fn new(
        store: Store,
        cluster: Arc<dyn Cluster>,
        entropy: Arc<dyn Entropy>,
        memory_bytes: usize,
    ) -> Result<Self> {
        let runtime =
            RuntimeEnvBuilder::new().with_memory_pool(Arc::new(GreedyMemoryPool::new(memory_bytes))).build_arc()?;
        runtime.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let threads =
            Threads::start().map_err(|error| QueryError::Unavailable(format!("cannot start threads: {error}")))?;
        // A sort sets this aside for each partition before it has a row.
        let defaults = SessionConfig::new().with_sort_spill_reservation_bytes((memory_bytes / 256).min(1 << 20));
        Ok(Self(Arc::new(Services {
            store,
            cluster,
            entropy,
            threads,
            walks: Semaphore::new(MAX_WALKS),
            runtime,
            worker: OnceLock::new(),
            defaults,
        })))
    }

    /// Plans a query, which refuses any mistake that does not depend on the data, and starts it.
    ///
    /// SQL that would commit is refused.
    pub async fn query(&self, request: QueryRequest) -> Result<Answer> {
        self.execute(request, Writing::Denied).await
    }

    /// The same, for a caller that may be allowed to commit.
    pub async fn execute(&self, mut request: QueryRequest, writing: Writing) -> Result<Answer> {
        if let Some(Question::Sql(sql)) = request.query.take_if(|query| matches!(query, Question::Sql(_))) {
            return self.0.threads.run(sql::answer(Arc::clone(&self.0), request, sql, writing)).await;
        }
        let query = self.plan(request).await?;
        Ok(Rows::of_plan(&self.0, Arc::clone(&query)).into_answer(header(&query.snapshot, query.warnings.clone())))
    }

    /// Plans a SQL statement, and does not run it.
    pub async fn describe(&self, mut request: QueryRequest) -> Result<Description> {
        let Some(Question::Sql(sql)) = request.query.take() else { refuse!("only SQL is described") };
        self.0.threads.run(sql::describe(Arc::clone(&self.0), request, sql)).await
    }

    /// The steps of a query. With `analyze` it runs, and each step says what it did on each node.
    pub async fn explain(&self, request: QueryRequest, analyze: bool) -> Result<ExplainResponse> {
        let (query, services) = (self.plan(request).await?, Arc::clone(&self.0));
        let explain = async move {
            let mut steps = query.steps.explain();
            if analyze {
                let measures = measure_despite_losses(&services, &query).await?;
                steps.iter_mut().for_each(|step| step.runs = measures.of(step.step as usize));
            }
            Ok(ExplainResponse { header: Some(header(&query.snapshot, query.warnings.clone())), steps })
        };
        self.0.threads.run(explain).await
    }

    /// One round of another node's traversal.
    pub async fn expand(&self, request: ExpandRequest) -> Result<Vec<ExpandResponse>> {
        check_position(&self.0.store, request.position.as_ref()).await?;
        self.0.threads.run(expand_for_peer(self.0.store.clone(), request)).await
    }

    /// The service that runs the stages of other nodes' queries.
    pub fn worker(&self) -> Worker {
        self.0.worker().clone()
    }

    /// The bytes that running queries hold.
    pub fn memory_used(&self) -> usize {
        self.0.runtime.memory_pool.reserved()
    }

    /// The threads that compute, on which the worker's calls should be polled.
    pub fn threads(&self) -> Handle {
        self.0.threads.handle().clone()
    }

    async fn plan(&self, request: QueryRequest) -> Result<Arc<Query>> {
        let store = self.0.store.clone();
        self.0.threads.run(async move { Query::plan(&store, request).await.map(Arc::new) }).await
    }
}

async fn measure_despite_losses(services: &Arc<Services>, query: &Arc<Query>) -> Result<Arc<Measures>> {
    let mut losses = 0;
    loop {
        match measure(services, query).await {
            Ok(measures) => return Ok(measures),
            Err(error) => recover(services, error, &mut losses).await?,
        }
    }
}

async fn measure(services: &Arc<Services>, query: &Arc<Query>) -> Result<Arc<Measures>> {
    let measures = Arc::<Measures>::default();
    let run = Arc::new(Run::new(services, Arc::clone(query), Some(Arc::clone(&measures))));
    run.execute()?.try_for_each(|_| std::future::ready(Ok(()))).await?;
    let mut reports = std::mem::take(&mut *run.reports.lock());
    while reports.join_next().await.is_some() {}
    Ok(measures)
}
