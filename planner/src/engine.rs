//! [`Engine`], the planner's entry point.
//!
//! A node calls it in two roles: as the *coordinator* of a client's query, and as a worker that runs a share of another
//! node's query.

use std::sync::Arc;

use backsight_plans::{Query, expand_for_peer};
use backsight_proto::query_request::Query as Question;
use backsight_proto::{ExpandRequest, ExpandResponse, ExplainResponse, QueryRequest};
use backsight_runtime::memory::Limits;
use backsight_runtime::{Cluster, Resources, Result, Supervisor, check_position, refuse};
use backsight_scan::snapshot::header;
use backsight_store::{Entropy, Store, WriteKey};
use datafusion_distributed::Worker;
use http::HeaderMap;
use tokio::runtime::Handle;

use crate::{Answer, Description, sql_call, worker};

/// Whether a statement may commit.
#[derive(Clone, Debug)]
pub enum WriteAccess {
    /// The statement may only read.
    Denied,
    /// The statement may commit. With an idempotency key it commits once, however often it is sent.
    Allowed(Option<WriteKey>),
}

/// Plans and runs queries for one node.
#[derive(Clone, Debug)]
pub struct Engine(Arc<Resources>);

impl Engine {
    /// Starts the query threads. All queries share `limits`.
    pub fn new(store: Store, cluster: Arc<dyn Cluster>, entropy: Arc<dyn Entropy>, limits: Limits) -> Result<Self> {
        let resources = Resources::new(store, cluster, entropy, limits, worker::decode_leaf, worker::worker)?;
        Ok(Self(Arc::new(resources)))
    }

    /// Plans a query and starts it. Any mistake that does not depend on the data is refused here, before the first row.
    ///
    /// SQL that would commit is refused.
    pub async fn query(&self, request: QueryRequest) -> Result<Answer> {
        self.execute(request, WriteAccess::Denied).await
    }

    /// Like [`query`](Self::query), but SQL may commit if `writing` allows it.
    pub async fn execute(&self, mut request: QueryRequest, writing: WriteAccess) -> Result<Answer> {
        if let Some(Question::Sql(sql)) = request.query.take_if(|query| matches!(query, Question::Sql(_))) {
            return self.0.supervisor().run(sql_call::answer(Arc::clone(&self.0), request, sql, writing)).await;
        }
        let query = self.plan(request).await?;
        Ok(Answer::of_plan(&self.0, header(&query.snapshot, query.warnings.clone()), query))
    }

    /// Plans a SQL statement, and does not run it.
    pub async fn describe(&self, mut request: QueryRequest) -> Result<Description> {
        let Some(Question::Sql(sql)) = request.query.take() else { refuse!("only SQL is described") };
        self.0.supervisor().run(sql_call::describe(Arc::clone(&self.0), request, sql)).await
    }

    /// Describes a query's steps. With `analyze`, also runs the query and reports each step's metrics on each node.
    pub async fn explain(&self, request: QueryRequest, analyze: bool) -> Result<ExplainResponse> {
        let query = self.plan(request).await?;
        let resources = Arc::clone(&self.0);
        let explain = async move {
            let steps = if analyze { query.analyze(&resources).await? } else { query.explain() };
            Ok(ExplainResponse { header: Some(header(&query.snapshot, query.warnings.clone())), steps })
        };
        self.0.supervisor().run(explain).await
    }

    /// Runs this node's share of one round of a traversal that another node coordinates.
    pub async fn expand(&self, request: ExpandRequest) -> Result<Vec<ExpandResponse>> {
        check_position(&self.0.store, request.position.as_ref()).await?;
        self.0.supervisor().run(expand_for_peer(self.0.store.clone(), request)).await
    }

    /// The service that runs the stages of other nodes' queries.
    pub fn worker(&self) -> Worker {
        self.0.worker().clone()
    }

    /// The supervisor under which a call to the [`worker`](Self::worker) must run.
    pub fn supervisor_of_call(&self, headers: &HeaderMap) -> Supervisor {
        self.0.supervisor_of_call(headers)
    }

    /// The bytes of memory that queries have allocated.
    pub fn memory_used(&self) -> usize {
        self.0.memory_used()
    }

    /// The bytes of disk that spills take.
    pub fn disk_used(&self) -> u64 {
        self.0.disk_used()
    }

    /// The threads of low priority, for long work that must not slow small queries down.
    pub fn background(&self) -> Handle {
        self.0.background().clone()
    }

    async fn plan(&self, request: QueryRequest) -> Result<Arc<Query>> {
        let store = self.0.store.clone();
        self.0.supervisor().run(async move { Query::plan(&store, request).await.map(Arc::new) }).await
    }
}
