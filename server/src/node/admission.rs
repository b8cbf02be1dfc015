//! Bounds how many queries run, how many wait, and how long each takes.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tracing::Instrument;

use super::Limits;
use crate::error::status;

pub(super) struct Admission {
    running: Arc<Semaphore>,
    /// Running and waiting together.
    present: Arc<Semaphore>,
    waiting: usize,
    time: Duration,
}

/// The right to run one query, until a deadline.
pub(super) struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
    deadline: Instant,
    time: Duration,
    stop: Arc<CancellationToken>,
}

impl Admission {
    pub(super) fn new(limits: &Limits) -> Self {
        let semaphore = |permits: usize| Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        let present = semaphore(limits.running_queries.saturating_add(limits.waiting_queries));
        Self {
            running: semaphore(limits.running_queries),
            present,
            waiting: limits.waiting_queries,
            time: limits.query_time,
        }
    }

    pub(super) async fn turn(&self) -> Result<Turn, Status> {
        let full = || {
            Status::resource_exhausted(format!(
                "{} queries are waiting already (--max-waiting); try again",
                self.waiting
            ))
        };
        let (present, deadline) =
            (Arc::clone(&self.present).try_acquire_owned().map_err(|_| full())?, Instant::now() + self.time);
        let running =
            timeout_at(deadline, Arc::clone(&self.running).acquire_owned()).await.map_err(|_| too_long(self.time))?;
        Ok(Turn { _permits: [present, running.map_err(|_| full())?], deadline, time: self.time, stop: Arc::default() })
    }
}

impl Turn {
    /// The same turn, which `stop` also ends.
    pub(super) fn until(self, stop: Arc<CancellationToken>) -> Self {
        Self { stop, ..self }
    }

    pub(super) async fn run<T>(&self, work: impl Future<Output = backsight_planner::Result<T>>) -> Result<T, Status> {
        self.limit(work).await?.map_err(status)
    }

    async fn limit<T>(&self, work: impl Future<Output = T>) -> Result<T, Status> {
        let ended = self.stop.run_until_cancelled(timeout_at(self.deadline, work)).await;
        ended.ok_or_else(|| Status::cancelled("the query was cancelled"))?.map_err(|_| too_long(self.time))
    }

    /// Polls `items` on a task of its own, so that the deadline also ends a query whose client has stopped reading.
    pub(super) fn stream<T: Send + 'static>(
        self,
        items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> BoxStream<'static, Result<T, Status>> {
        let ((sender, receiver), mut task) = (mpsc::channel(2), JoinSet::new());
        let forward = async move {
            let mut items = std::pin::pin!(items);
            while let Some(item) = items.next().await {
                if sender.send(item?).await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        task.spawn(async move { self.limit(forward).await? }.in_current_span());
        let next = |(mut receiver, mut task): (mpsc::Receiver<T>, JoinSet<Result<(), Status>>)| async move {
            match receiver.recv().await {
                Some(item) => Ok(Some((item, (receiver, task)))),
                None => task.join_next().await.map_or(Ok(()), |ended| ended.map_err(status)?).map(|()| None),
            }
        };
        stream::try_unfold((receiver, task), next).boxed()
    }
}

fn too_long(time: Duration) -> Status {
    Status::deadline_exceeded(format!("the query took more than {time:?} (--query-timeout)"))
}
