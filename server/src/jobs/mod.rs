//! Batch jobs: the machinery that all kinds of job share, and one module for each kind.
//!
//! - A *job* computes output files from input files, and commits them all at once. Its id is a hash of everything that
//!   decides the outputs, so a job that the store already has is not run again.
//! - The *coordinator* is the node that received the request. It tracks the job as a *submission*, which callers poll
//!   and cancel.
//! - A *task* is a piece of a job that any node can run. Tasks pass data to each other as *spills*: temporary files in
//!   the store.
//!
//! ```text
//! request ─▶ Job ─▶ in the store? ─ no ─▶ JobKind ─▶ tasks, on any node ─▶ one commit
//!             │          '─ yes ─▶ its outputs
//!             '─▶ Submission: its status, for whoever polls or cancels it
//! ```
//!
//! A finished job is recorded in the store, but a running job is known only to its coordinator. If the coordinator is
//! lost, the client submits the same request to another node.
//!
//! To add a kind of job, implement `JobKind`, list it in `job_kind`, and list its tasks in `Jobs::run_task`.

mod directory;
mod input;
mod job;
mod netting;
mod oppset;
mod record;
mod scheduler;
mod streamed_file;
mod submissions;
mod workspace;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use backsight_memory::Budget;
use backsight_planner::{Cluster, check_position};
use backsight_proto::flight::{JobRequest, JobStatus};
use backsight_proto::{RunTaskRequest, RunTaskResponse};
use backsight_store::Store;
use backsight_store::job::Output;
pub(crate) use input::read_options;
use job::Job;
use scheduler::{Scheduler, Task};
use serde::de::DeserializeOwned;
use serde_json::Value;
use submissions::Submissions;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::node::Limits;
use crate::{Error, Result, machine};

/// What jobs may allocate beyond `--job-memory`. It covers the I/O buffers that even the smallest job needs.
const SLACK_BYTES: usize = 64 << 20;

/// A kind of job, together with its validated parameters.
#[async_trait]
trait JobKind: Send + Sync {
    /// The version of the job's algorithm. It must change whenever the same inputs would produce different outputs.
    fn version(&self) -> u32;

    /// The parameters in canonical form: equivalent requests produce the same JSON.
    fn parameters(&self) -> Value;

    fn roles(&self) -> Vec<InputRole>;

    /// The Parquet outputs that can become tables, as pairs of a file stem and an optional column name. Outputs that
    /// share a stem become one table, and the named column holds the number of the output that each row came from.
    fn tables(&self) -> &'static [(&'static str, Option<&'static str>)];

    async fn run(&self, job: &Job, scheduler: &Scheduler) -> Result<JobResult>;
}

/// A named kind of input to a job, such as `ledger` or `orders`, and how many inputs of that kind are allowed.
struct InputRole {
    name: &'static str,
    count: std::ops::RangeInclusive<usize>,
}

/// What a job computed, before it is committed.
#[derive(Default)]
struct JobResult {
    outputs: Vec<Output>,
    notes: Vec<String>,
    warnings: Vec<String>,
}

fn job_kind(request: &JobRequest) -> Result<Box<dyn JobKind>> {
    fn parameters<P: DeserializeOwned>(request: &JobRequest) -> Result<P> {
        serde_json::from_value(request.parameters.clone().into()).map_err(|error| Error::mistake("parameters", error))
    }
    match request.kind.as_str() {
        "oppset" => Ok(Box::new(oppset::Indexing::new(parameters(request)?)?)),
        "net" => Ok(Box::new(netting::Netting::new(parameters(request)?)?)),
        other => Err(Error::Mistake(format!("there is no kind of job `{other:.100}`; the kinds are oppset and net"))),
    }
}

/// One node's share of the cluster's jobs: the jobs that it coordinates, and the tasks that it runs for any
/// coordinator.
pub(crate) struct Jobs {
    store: Store,
    cluster: Arc<dyn Cluster>,
    submissions: Submissions,
    /// Limits how many jobs this node coordinates at once.
    job_permits: Semaphore,
    /// Limits how many tasks this node runs at once.
    slots: Arc<Semaphore>,
    slot_count: usize,
    /// The memory of all the work that this node does for jobs.
    budget: Budget,
    time: Option<Duration>,
    /// The threads that jobs compute on. They have a low priority, so that queries go first.
    threads: Handle,
}

impl Jobs {
    pub(crate) fn new(store: Store, cluster: Arc<dyn Cluster>, limits: &Limits, threads: Handle) -> Self {
        let cores = machine::cores();
        // Run one more task at once than there are cores, so that every core stays busy while a task waits for the
        // store.
        let slot_count = cores + 1;
        let submissions = Submissions::new(limits.waiting_queries.saturating_add(cores));
        Self {
            store,
            cluster,
            submissions,
            job_permits: Semaphore::new(cores),
            slots: Arc::new(Semaphore::new(slot_count)),
            slot_count,
            budget: Budget::new(limits.job_memory.saturating_add(SLACK_BYTES)),
            time: limits.job_time,
            threads,
        }
    }

    /// The bytes that this node's work for jobs has allocated.
    pub(crate) fn memory_used(&self) -> usize {
        self.budget.used()
    }

    /// Starts a job, or joins the same job if this node is already running it. The job goes on if the caller
    /// disconnects.
    pub(crate) async fn submit(self: &Arc<Self>, request: JobRequest) -> Result<JobStatus> {
        let job = Job::new(&self.store, request).await?;
        let jobs = Arc::clone(self);
        let id = job.id.clone();
        let kind = job.spec.kind.clone();
        let name = job.name.clone();
        self.submissions.start(&id, &kind, name.as_deref(), |submission| async move {
            job.run(Scheduler::new(jobs, submission)).await
        })
    }

    /// How many jobs this node is coordinating.
    pub(crate) fn running(&self) -> usize {
        self.submissions.with_prefix("").iter().filter(|submission| submission.is_running()).count()
    }

    /// Waits until the jobs that this node is coordinating have ended.
    pub(crate) async fn drain(&self) {
        for submission in self.submissions.with_prefix("") {
            while submission.is_running() {
                submission.next_status(&submission.status().poll).await;
            }
        }
    }

    /// Runs a task for another node.
    pub(crate) async fn run_task(&self, request: RunTaskRequest) -> Result<RunTaskResponse> {
        check_position(&self.store, request.position.as_ref()).await?;
        match &request.kind {
            kind if *kind == oppset::Scan::kind() => self.run_for_peer::<oppset::Scan>(&request.json).await,
            kind if *kind == oppset::Build::kind() => self.run_for_peer::<oppset::Build>(&request.json).await,
            kind if *kind == netting::Solve::kind() => self.run_for_peer::<netting::Solve>(&request.json).await,
            kind => Err(Error::Fault(format!("this node has no task `{kind:.100}`"))),
        }
    }
}

fn to_json(value: &impl serde::Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|error| Error::fault("encode JSON", error))
}

fn to_pretty_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string_pretty(value).map_err(|error| Error::fault("encode JSON", error))
}

fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|error| Error::fault("decode JSON", error))
}
