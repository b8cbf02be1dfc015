//! The in-memory status of the jobs that this node is coordinating, and of the last few that ended.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use backsight_proto::flight::{JOBS, JobState, JobStatus};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};
use tracing::Instrument;

use crate::{Error, Result};

/// The most ended submissions to remember. The store has a lasting record of those that committed.
const MAX_ENDED: usize = 256;

/// How long a poll waits for a change, and how long a cancellation waits for the job to end.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// One submission of a job. Requests for the same job with different table names are different submissions.
pub(super) struct Submission {
    id: String,
    name: String,
    status: watch::Sender<JobStatus>,
    pub stop: CancellationToken,
}

impl Submission {
    pub(super) fn status(&self) -> JobStatus {
        self.status.borrow().clone()
    }

    pub(super) fn is_running(&self) -> bool {
        self.status.borrow().state == JobState::Running
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut JobStatus)) {
        self.status.send_modify(|status| {
            let revision = status.poll.last().and_then(|last| last.parse().ok()).map_or(0, |last: u64| last + 1);
            change(status);
            status.poll = vec![JOBS.into(), self.id.clone(), self.name.clone(), revision.to_string()];
        });
    }

    /// Returns the status once it has changed, the job has ended, or [`MAX_WAIT`] has passed. `poll` is the `poll`
    /// field of the last status that the caller saw. That field holds a revision number, so it differs after any
    /// change.
    pub(super) async fn next_status(&self, poll: &[String]) -> JobStatus {
        self.wait_for(|status| status.poll != poll).await
    }

    pub(super) async fn cancel(&self) -> JobStatus {
        self.stop.cancel();
        self.wait_for(|_| false).await
    }

    async fn wait_for(&self, is_ready: impl Fn(&JobStatus) -> bool) -> JobStatus {
        let mut changes = self.status.subscribe();
        let _ =
            timeout(MAX_WAIT, changes.wait_for(|status| status.state != JobState::Running || is_ready(status))).await;
        self.status()
    }

    fn end(&self, outcome: Result<JobStatus, Status>) {
        self.update(|status| match outcome {
            Ok(done) => {
                *status = JobStatus {
                    nodes: std::mem::take(&mut status.nodes),
                    tasks_done: status.tasks_done,
                    tasks_total: status.tasks_total,
                    ..done
                }
            }
            Err(error) => {
                status.state = if error.code() == Code::Cancelled { JobState::Cancelled } else { JobState::Failed };
                status.error = Some(error.into());
            }
        });
    }
}

pub(super) struct Submissions {
    /// Oldest first.
    all: Mutex<Vec<Arc<Submission>>>,
    most_running: usize,
}

impl Submissions {
    pub(super) fn new(most_running: usize) -> Self {
        Self { all: Mutex::default(), most_running }
    }

    /// Spawns `work`, unless the same job with the same name is running.
    pub(super) fn start<F>(
        &self,
        id: &str,
        kind: &str,
        name: Option<&str>,
        work: impl FnOnce(Arc<Submission>) -> F,
    ) -> Result<JobStatus>
    where
        F: Future<Output = Result<JobStatus>> + Send + 'static,
    {
        let mut all = self.all.lock();
        let name = name.unwrap_or_default();
        let is_same = |submission: &Submission| submission.id == id && submission.name == name;
        if let Some(submission) = all
            .iter()
            .find(|submission| is_same(submission) && submission.is_running() && !submission.stop.is_cancelled())
        {
            return Ok(submission.status());
        }
        let running = all.iter().filter(|submission| submission.is_running()).count();
        if running >= self.most_running {
            return Err(Status::resource_exhausted(format!(
                "{running} jobs are running or waiting already (--max-waiting); try again"
            ))
            .into());
        }
        let mut surplus = (all.len() - running).saturating_sub(MAX_ENDED);
        all.retain(|submission| {
            let is_forgotten = surplus > 0 && !submission.is_running();
            surplus -= usize::from(is_forgotten);
            !is_forgotten && !is_same(submission)
        });

        let status = watch::Sender::new(JobStatus { id: id.to_owned(), kind: kind.to_owned(), ..JobStatus::default() });
        let submission =
            Arc::new(Submission { id: id.to_owned(), name: name.to_owned(), status, stop: CancellationToken::new() });
        submission.update(|status| status.stage = "waiting".into());
        all.push(Arc::clone(&submission));
        let first = submission.status();
        let work = AssertUnwindSafe(work(Arc::clone(&submission))).catch_unwind();
        let bug = |_| Err(Error::Fault("the job hit a bug; the node's log says where".into()));
        tokio::spawn(
            async move { submission.end(work.await.unwrap_or_else(bug).map_err(Status::from)) }.in_current_span(),
        );
        Ok(first)
    }

    pub(super) fn find(&self, id: &str, name: &str) -> Option<Arc<Submission>> {
        self.all.lock().iter().find(|submission| submission.id == id && submission.name == name).cloned()
    }

    pub(super) fn with_prefix(&self, prefix: &str) -> Vec<Arc<Submission>> {
        self.all.lock().iter().filter(|submission| submission.id.starts_with(prefix)).cloned().collect()
    }
}
