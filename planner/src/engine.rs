//! The way into the planner: for queries as their coordinator, and for the shares of other nodes' queries.

use std::sync::Arc;

use backsight_plans::{Query, expand_for_peer};
use backsight_proto::query_request::Query as Question;
use backsight_proto::{ExpandRequest, ExpandResponse, ExplainResponse, QueryRequest};
use backsight_runtime::{Cluster, Resources, Result, check_position, refuse};
use backsight_scan::snapshot::header;
use backsight_store::{Entropy, Store, WriteKey};
use datafusion_distributed::Worker;
use tokio::runtime::Handle;

use crate::{Answer, Description, sql_call, worker};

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
pub struct Engine(Arc<Resources>);

impl Engine {
    /// Starts the threads that compute. All queries together get `memory_bytes`; past that they spill, or fail.
    pub fn new(
        store: Store,
        cluster: Arc<dyn Cluster>,
        entropy: Arc<dyn Entropy>,
        memory_bytes: usize,
    ) -> Result<Self> {
        let resources = Resources::new(store, cluster, entropy, memory_bytes, worker::decode_leaf, worker::worker)?;
        Ok(Self(Arc::new(resources)))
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
            return self.0.threads.run(sql_call::answer(Arc::clone(&self.0), request, sql, writing)).await;
        }
        let query = self.plan(request).await?;
        Ok(Answer::of_plan(&self.0, header(&query.snapshot, query.warnings.clone()), query))
    }

    /// Plans a SQL statement, and does not run it.
    pub async fn describe(&self, mut request: QueryRequest) -> Result<Description> {
        let Some(Question::Sql(sql)) = request.query.take() else { refuse!("only SQL is described") };
        self.0.threads.run(sql_call::describe(Arc::clone(&self.0), request, sql)).await
    }

    /// The steps of a query. With `analyze` it runs, and each step says what it did on each node.
    pub async fn explain(&self, request: QueryRequest, analyze: bool) -> Result<ExplainResponse> {
        let query = self.plan(request).await?;
        let resources = Arc::clone(&self.0);
        let explain = async move {
            let steps = if analyze { query.analyze(&resources).await? } else { query.explain() };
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
