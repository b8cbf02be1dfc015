//! Distributes a job's tasks over the nodes.
//!
//! Each node has a fixed number of *slots*, and gets the next task whenever one of its slots is free. Tasks read from
//! the store and use no cache, so any node can run any task equally well, and a slow node simply runs fewer tasks. A
//! node that fails gets no more tasks, and the failed task goes to another node.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use backsight_planner::{Member, position_message};
use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{RunTaskRequest, RunTaskResponse};
use backsight_store::{Handover, Uncommitted};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use tonic::Status;

use super::submissions::Submission;
use super::workspace::Workspace;
use super::{Jobs, from_json, to_json};
use crate::{Error, Result};

/// A unit of work that any node can run. Running it again, on any node, produces the same result.
pub(super) trait Task: Serialize + DeserializeOwned + Send + Sync + 'static {
    type Output: Serialize + DeserializeOwned + Send;

    /// The name by which nodes identify this type of task. It includes the version of the job's algorithm.
    fn kind() -> String;

    /// Does the work, on a thread that may block.
    fn run(&self, workspace: &Workspace) -> Result<Self::Output>;
}

/// Runs the work of one job, on this node or across the cluster. Clones share their state.
#[derive(Clone)]
pub(super) struct Scheduler {
    jobs: Arc<Jobs>,
    submission: Arc<Submission>,
    /// The files that the job's tasks have stored, which are yet to be committed.
    pub files: Uncommitted,
}

impl Scheduler {
    pub(super) fn new(jobs: Arc<Jobs>, submission: Arc<Submission>) -> Self {
        Self { files: Uncommitted::new(&jobs.store), jobs, submission }
    }

    /// Waits until the node has room for another job, and then runs `work`. Fails as soon as the job is cancelled, or
    /// its time is up.
    pub(super) async fn when_admitted<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let work = async {
            let _permit = self.jobs.job_permits.acquire().await;
            work.await
        };
        let time = self.jobs.time.unwrap_or(Duration::MAX);
        match self.submission.stop.run_until_cancelled(timeout(time, work)).await {
            Some(Ok(outcome)) => outcome,
            Some(Err(_)) => {
                Err(Status::deadline_exceeded(format!("the job took more than {time:?} (--job-timeout)")).into())
            }
            None => Err(cancelled()),
        }
    }

    /// Sets the name of the job's current step, such as `reading`, which the job's status shows.
    pub(super) fn set_stage(&self, stage: &str) {
        self.submission.update(|status| status.stage = stage.into());
    }

    /// How many nodes there are to spread tasks over.
    pub(super) fn nodes(&self) -> usize {
        self.jobs.cluster.ownership().members().len()
    }

    /// Runs blocking work on this node.
    pub(super) async fn run_locally<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Workspace) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (output, files) = Workspace::run(&self.jobs, (), work).await?;
        self.files.take_over(files.hand_over());
        Ok(output)
    }

    /// Runs the tasks across the nodes, and returns their outputs in order. If several tasks fail, this returns the
    /// error of the one that comes first in `tasks`, so the error does not depend on which node was quickest.
    pub(super) async fn distribute<T: Task>(&self, stage: &str, tasks: Vec<T>) -> Result<Vec<T::Output>> {
        self.submission.update(|status| {
            status.stage = stage.into();
            status.tasks_total += tasks.len() as u64;
        });
        let tasks: Vec<_> = tasks.into_iter().map(Arc::new).collect();
        let ownership = self.jobs.cluster.ownership();
        let mut free: VecDeque<_> = (0..self.jobs.slot_count).flat_map(|_| ownership.members()).collect();
        let mut waiting = BTreeSet::from_iter(0..tasks.len());
        let mut running = FuturesUnordered::new();
        let mut outcomes = BTreeMap::new();
        let mut lost = BTreeSet::new();
        let mut first_failed = usize::MAX;
        loop {
            free.retain(|member| !lost.contains(&member.address));
            while let Some(at) = waiting.first().copied().filter(|at| *at < first_failed)
                && let Some(member) = free.pop_front()
            {
                waiting.remove(&at);
                let task = Arc::clone(&tasks[at]);
                running.push(async move { (at, member, self.run_on(member, task).await) });
            }
            let Some((at, member, outcome)) = running.next().await else { break };
            free.push_back(member);
            match outcome {
                Ok((output, files)) => {
                    self.files.take_over(files);
                    outcomes.insert(at, Ok(output));
                    self.submission.update(|status| {
                        status.tasks_done += 1;
                        *status.nodes.entry(member.address.clone()).or_default() += 1;
                    });
                }
                Err(error) if member.channel.is_some() && !error.is_mistake() => {
                    tracing::warn!(node = member.address, %error, "a task failed there, and will run elsewhere");
                    lost.insert(&member.address);
                    waiting.insert(at);
                }
                Err(error) => {
                    first_failed = first_failed.min(at);
                    outcomes.insert(at, Err(error));
                }
            }
        }
        outcomes.into_values().collect()
    }

    async fn run_on<T: Task>(&self, member: &Member, task: Arc<T>) -> Result<(T::Output, Handover)> {
        let Some(channel) = member.channel.clone() else { return self.jobs.run_in_slot(task).await };
        let request = RunTaskRequest {
            position: position_message(self.jobs.store.position()),
            kind: T::kind(),
            json: to_json(&*task)?.into(),
            ..RunTaskRequest::default()
        };
        let mut peer = PeerServiceClient::new(channel).max_decoding_message_size(usize::MAX);
        let response = peer.run_task(request).await?;
        from_json(&response.get_ref().json)
    }
}

impl Jobs {
    #[tracing::instrument(name = "task", skip_all, fields(kind = T::kind()))]
    async fn run_in_slot<T: Task>(&self, task: Arc<T>) -> Result<(T::Output, Handover)> {
        let run = async |slots: usize| {
            let slots = Arc::clone(&self.slots).acquire_many_owned(slots as u32).await;
            let task = Arc::clone(&task);
            Workspace::run(self, slots, move |workspace| task.run(workspace)).await
        };
        let (output, files) = match run(1).await {
            // Run the task again holding every slot, so that no other task on this node competes with it for memory.
            Err(Error::JobMemory) => run(self.slot_count).await?,
            outcome => outcome?,
        };
        Ok((output, files.hand_over()))
    }

    pub(super) async fn run_for_peer<T: Task>(&self, json: &[u8]) -> Result<RunTaskResponse> {
        Ok(RunTaskResponse { json: to_json(&self.run_in_slot::<T>(Arc::new(from_json(json)?)).await?)?.into() })
    }
}

pub(super) fn cancelled() -> Error {
    Status::cancelled("the job was cancelled").into()
}
