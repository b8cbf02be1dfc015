//! Finds jobs wherever they are: in the store, on this node, or on a peer.

use std::collections::BTreeMap;
use std::time::Duration;

use backsight_proto::flight::{JobState, JobStatus};
use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{ListRunsRequest, ListRunsResponse};
use backsight_store::{Content, StoreError};
use futures::future::join_all;
use itertools::Itertools;
use tokio::time::{sleep, timeout};

use super::record::{self, JobRecord};
use super::{Jobs, from_json, to_json};
use crate::{Error, Result};

/// How long a peer gets to answer. It must exceed the time that the peer may wait for a cancelled job to end.
const PEER_TIMEOUT: Duration = Duration::from_secs(8);

/// The pause before each poll of a job that another node coordinates.
const REMOTE_POLL_INTERVAL: Duration = Duration::from_millis(200);

fn unknown(id: &str) -> Error {
    StoreError::NotFound(format!("there is no job `{id:.100}`")).into()
}

impl Jobs {
    /// Answers a peer's `ListRuns` with this node's submissions.
    pub(crate) async fn list_runs(&self, request: ListRunsRequest) -> Result<ListRunsResponse> {
        let statuses = self.own_submissions(&request).await;
        Ok(ListRunsResponse { statuses: statuses.iter().map(|status| to_json(status).map(Into::into)).try_collect()? })
    }

    async fn own_submissions(&self, request: &ListRunsRequest) -> Vec<JobStatus> {
        let statuses = self.submissions.with_prefix(&request.id_prefix).into_iter().map(async |submission| {
            let status = if request.cancel { submission.cancel().await } else { submission.status() };
            JobStatus { outputs: Vec::new(), notes: Vec::new(), ..status }
        });
        join_all(statuses).await
    }

    /// Asks every node for its running and recently ended jobs whose ids start with `id_prefix`, and skips nodes that
    /// do not answer. If `cancel` is set, each node cancels those jobs first.
    async fn all_submissions(&self, id_prefix: &str, cancel: bool) -> Vec<JobStatus> {
        let request = &ListRunsRequest { id_prefix: id_prefix.to_owned(), cancel };
        let ownership = self.cluster.ownership();
        let asked = ownership.members().iter().map(async |member| {
            let Some(channel) = member.channel.clone() else { return self.own_submissions(request).await };
            let answer = timeout(PEER_TIMEOUT, PeerServiceClient::new(channel).list_runs(request.clone())).await;
            let statuses = answer.ok().and_then(Result::ok).map(|answer| answer.into_inner().statuses);
            statuses.iter().flatten().filter_map(|json| from_json(json).ok()).collect()
        });
        join_all(asked).await.concat()
    }

    /// The jobs whose ids start with `prefix`: the committed ones oldest first, and then the rest.
    pub(crate) async fn list(&self, prefix: &str) -> Result<Vec<JobStatus>> {
        // Ask the nodes for their running jobs before reading the store, so that a job that commits between the two
        // reads is found by at least one of them.
        let submissions = self.all_submissions(prefix, false).await;
        let snapshot = self.store.latest().await?;
        let stored = snapshot.jobs(prefix).await?;
        let mut jobs: BTreeMap<_, _> =
            stored.iter().map(|job| (job.id.clone(), record::status(&snapshot, job, None))).collect();
        for submission in submissions {
            match jobs.get_mut(&submission.id) {
                Some(job)
                    if job.state == JobState::Done && submission.state == JobState::Done && !submission.reused =>
                {
                    job.nodes = submission.nodes
                }
                Some(job) if job.state == JobState::Done || submission.state != JobState::Running => {}
                _ => drop(jobs.insert(submission.id.clone(), submission)),
            }
        }
        Ok(jobs.into_values().sorted_by_key(|job| job.logseq.unwrap_or(u64::MAX)).collect())
    }

    /// The status of the job with this id or id prefix. Fails unless exactly one job matches.
    pub(crate) async fn show(&self, id: &str) -> Result<JobStatus> {
        let prefix = id.strip_prefix("job:").unwrap_or(id);
        let mut found = if prefix.is_empty() { Vec::new() } else { self.list(prefix).await? };
        if found.len() > 1 {
            return Err(Error::Mistake(format!(
                "{} jobs have an id that starts with `{prefix}`; give more of it",
                found.len()
            )));
        }
        let brief = found.pop().ok_or_else(|| unknown(id))?;
        let snapshot = self.store.latest().await?;
        match snapshot.jobs(&brief.id).await?.pop() {
            Some(job) => Ok(JobStatus {
                nodes: brief.nodes,
                ..record::status(&snapshot, &job, JobRecord::read(&snapshot, &job).await?)
            }),
            None => Ok(brief),
        }
    }

    /// Stops a job on whichever node runs it. A job that has already ended is left as it is.
    pub(crate) async fn cancel(&self, id: &str) -> Result<JobStatus> {
        let id = self.show(id).await?.id;
        self.all_submissions(&id, true).await;
        self.show(&id).await
    }

    /// The status of the job at a Flight descriptor's path.
    ///
    /// The path `["jobs", id]` is answered at once. The path `["jobs", id, name, revision]`, which is the `poll` of an
    /// earlier status, is answered when the status has changed or after a short wait.
    pub(crate) async fn poll(&self, path: &[String]) -> Result<JobStatus> {
        let (id, name) = match path {
            [_, id] => return self.show(id).await,
            [_, id, name, _] => (id, name),
            _ => {
                return Err(Error::Mistake(
                    "the path of a job is `jobs` and its id, or the `poll` of its status".into(),
                ));
            }
        };
        if let Some(submission) = self.submissions.find(id, name) {
            return Ok(submission.next_status(path).await);
        }
        sleep(REMOTE_POLL_INTERVAL).await;
        let submissions =
            self.all_submissions(id, false).await.into_iter().filter(|submission| submission.poll.get(2) == Some(name));
        if let Some(submission) = submissions
            .min_by_key(|submission| submission.state as u8)
            .filter(|submission| submission.state != JobState::Done)
        {
            return Ok(submission);
        }
        let job = self.show(id).await?;
        let is_named = name.is_empty() || job.tables.iter().any(|table| table.starts_with(&format!("{name}_")));
        Some(job).filter(|job| job.state == JobState::Done && is_named).ok_or_else(|| unknown(id))
    }

    /// An output of a committed job.
    pub(crate) async fn output(&self, id: &str, path: &str) -> Result<Content> {
        let snapshot = self.store.latest().await?;
        let job = snapshot.jobs(id).await?.into_iter().find(|job| job.id == id).ok_or_else(|| unknown(id))?;
        let outputs = JobRecord::read(&snapshot, &job).await?.map(|record| record.outputs).unwrap_or_default();
        let output = outputs.iter().find(|output| output.path == path);
        let output = output.ok_or_else(|| StoreError::NotFound(format!("job `{id}` has no output `{path:.200}`")))?;
        Ok(snapshot.file(&output.id, job.logseq).await?)
    }
}
