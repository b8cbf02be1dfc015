//! Admission control: bounds how many queries and writes run, how many wait, and how long each takes.
//!
//! A call runs while it has a *turn*: a permit of the semaphore that limits running calls. A query whose client has
//! stopped reading is *stalled*: it gives its turn back, and queues for another once the client reads again.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use backsight_proto::QueryRequest;
use backsight_proto::query_request::Query;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use opentelemetry::metrics::Counter;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tracing::Instrument;

use super::{Limits, untrusted};
use crate::error::status;
use crate::telemetry;

/// How many writes may run at once, as a multiple of the limit on running queries. The limit is higher because writes
/// mostly wait for the store, and concurrent commits are written to the log together.
const WRITES_PER_QUERY: usize = 8;

/// How long a query waits for its client to read before it counts as stalled.
const STALL_AFTER: Duration = Duration::from_millis(20);

/// The most queries that may be stalled. If the limit on running queries is higher, that limit applies instead. Each
/// stalled query holds some of its result in memory.
const MAX_STALLED: usize = 64;

/// The most bytes of a query's text that the slow-query log shows.
const SHOWN_BYTES: usize = 2000;

pub(super) static SLOW: LazyLock<Counter<u64>> = LazyLock::new(|| {
    telemetry::meter()
        .u64_counter("backsight.queries.slow")
        .with_description("Queries that were logged as slow")
        .build()
});

pub(super) struct Admission {
    what: &'static str,
    running: Arc<Semaphore>,
    /// A permit for each call that is running or waiting.
    present: Arc<Semaphore>,
    stalled: Arc<Stalled>,
    most_running: usize,
    limits: Limits,
}

/// The stalled queries.
struct Stalled {
    /// A cancellation token for each stalled query, oldest first.
    queries: Mutex<VecDeque<Arc<CancellationToken>>>,
    most: usize,
}

impl Stalled {
    /// Waits for `client`, and counts as a stalled query meanwhile. Fails if the limit on stalled queries is exceeded
    /// while this query is the oldest of them.
    async fn wait_for<T>(&self, client: impl Future<Output = T>) -> Result<T, Status> {
        struct Leave<'a>(&'a Stalled, Arc<CancellationToken>);

        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.queries.lock().retain(|other| !Arc::ptr_eq(other, &self.1));
            }
        }
        let own = Leave(self, Arc::default());
        {
            let mut queries = self.queries.lock();
            queries.push_back(Arc::clone(&own.1));
            let surplus = queries.len().saturating_sub(self.most);
            queries.drain(..surplus).for_each(|oldest| oldest.cancel());
        }
        own.1.run_until_cancelled(client).await.ok_or_else(|| {
            Status::resource_exhausted(format!(
                "the result was not read, and {} newer ones are waiting to be",
                self.most
            ))
        })
    }
}

/// The right to run one query or write, until a deadline.
pub(super) struct Permit {
    _present: OwnedSemaphorePermit,
    turn: Option<OwnedSemaphorePermit>,
    stalled: Arc<Stalled>,
    deadline: Instant,
    time: Duration,
    stop: Arc<CancellationToken>,
    _slow: Option<SlowLog>,
}

/// When dropped, logs its query as slow if the query took `threshold` or longer.
struct SlowLog {
    query: String,
    arrived: Instant,
    waited: Duration,
    threshold: Duration,
    span: tracing::Span,
}

impl Drop for SlowLog {
    fn drop(&mut self) {
        if self.arrived.elapsed() >= self.threshold {
            let seconds = self.arrived.elapsed().as_secs_f64();
            let waited = self.waited.as_secs_f64();
            let trace_id = telemetry::trace_id(&self.span);
            tracing::warn!(target: telemetry::SLOW_QUERY, seconds, waited, query = self.query, trace_id, "slow query");
            SLOW.add(1, &[]);
        }
    }
}

impl Admission {
    pub(super) fn of_queries(limits: &Limits) -> Self {
        Self::new("queries", limits.running_queries, limits)
    }

    pub(super) fn of_writes(limits: &Limits) -> Self {
        Self::new("writes", limits.running_queries.saturating_mul(WRITES_PER_QUERY), limits)
    }

    fn new(what: &'static str, running: usize, limits: &Limits) -> Self {
        let [most_running, waiting] =
            [running, limits.waiting_queries].map(|count| count.min(Semaphore::MAX_PERMITS / 2));
        let [running, present] =
            [most_running, most_running + waiting].map(|permits| Arc::new(Semaphore::new(permits)));
        let stalled = Arc::new(Stalled { queries: Mutex::default(), most: MAX_STALLED.max(most_running) });
        Self { what, running, present, stalled, most_running, limits: Limits { waiting_queries: waiting, ..*limits } }
    }

    pub(super) fn running(&self) -> usize {
        self.most_running - self.running.available_permits()
    }

    pub(super) fn waiting(&self) -> usize {
        (self.most_running + self.limits.waiting_queries - self.present.available_permits())
            .saturating_sub(self.running() + self.stalled())
    }

    pub(super) fn stalled(&self) -> usize {
        self.stalled.queries.lock().len()
    }

    /// Waits for a permit. Fails at once if too many calls are waiting. The wait counts towards the deadline.
    pub(super) async fn admit(&self) -> Result<Permit, Status> {
        let Limits { waiting_queries: waiting, query_time: time, .. } = self.limits;
        let full = || {
            let others = if waiting == 1 { "one is".into() } else { format!("{waiting} {} are", self.what) };
            Status::resource_exhausted(format!("{others} waiting already (--max-waiting); try again"))
        };
        let present = Arc::clone(&self.present).try_acquire_owned().map_err(|_| full())?;
        let deadline = Instant::now() + time;
        let running =
            timeout_at(deadline, Arc::clone(&self.running).acquire_owned()).await.map_err(|_| too_long(time))?;
        Ok(Permit {
            _present: present,
            turn: Some(running.map_err(|_| full())?),
            stalled: Arc::clone(&self.stalled),
            deadline,
            time,
            stop: Arc::default(),
            _slow: None,
        })
    }

    /// Like [`Self::admit`], for a client's query. It also checks the size of the SQL parameters, and logs the query if
    /// it is slow.
    pub(super) async fn admit_query(&self, request: &QueryRequest) -> Result<Permit, Status> {
        let shown = |text: &str| text[..text.floor_char_boundary(SHOWN_BYTES)].to_owned();
        let arrived = Instant::now();
        let permit = self.admit().await?;
        let query = match &request.query {
            Some(Query::Sql(sql)) => {
                let checked = untrusted::decode(sql.parameters.clone(), untrusted::PARAMETER_VALUES);
                checked
                    .map(|_| shown(&sql.text))
                    .map_err(|problem| Status::invalid_argument(format!("parameters: {problem}")))?
            }
            Some(Query::PlanJson(json)) => shown(json),
            Some(Query::Plan(plan)) => format!("a plan of {} operators", plan.operators.len()),
            Some(Query::Diff(_)) | None => "a diff".to_owned(),
        };
        let slow = SlowLog {
            query,
            arrived,
            waited: arrived.elapsed(),
            threshold: self.limits.slow_query,
            span: tracing::Span::current(),
        };
        Ok(Permit { _slow: Some(slow), ..permit })
    }
}

impl Permit {
    /// Attaches `stop` to the permit, so that cancelling `stop` ends the query or write that holds the permit.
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
        mut self,
        items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> BoxStream<'static, Result<T, Status>> {
        let (sender, receiver) = mpsc::channel(2);
        let mut task = JoinSet::new();
        let mut turn = self.turn.take();
        let stalled = Arc::clone(&self.stalled);
        let forward = async move {
            let mut items = std::pin::pin!(items);
            while let Some(item) = items.next().await.transpose()? {
                let room = match timeout(STALL_AFTER, sender.reserve()).await {
                    Ok(room) => room,
                    Err(_) => {
                        let turns = turn.take().map(|turn| Arc::clone(turn.semaphore()));
                        let room = stalled.wait_for(sender.reserve()).await?;
                        if let Some(turns) = turns.filter(|_| room.is_ok()) {
                            turn = turns.acquire_owned().await.ok();
                        }
                        room
                    }
                };
                let Ok(room) = room else { break };
                room.send(item);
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
