//! Runs the tasks of one query on one node. It counts their memory and their time, and can stop them.
//!
//! While a thread polls such a task, the task's [`Supervisor`] is the thread's *current* one. Any task that DataFusion
//! spawns inherits it. Work is stopped only at a call of [`check_interrupt`]. It is called for every batch that passes
//! between two operators, so only a loop that can run long within one batch has to call it too.

use std::any::Any;
use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use backsight_memory::{Account, Stop};
use datafusion::common::runtime::{JoinSetTracer, set_join_set_tracer};
use futures::future::{self, BoxFuture};
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::memory::Limits;
use crate::threads::{self, Threads};
use crate::{QueryError, Result, RunMode};

/// A query is large, and moves to the background threads, once it has computed for this long.
const LARGE_AFTER: Duration = Duration::from_millis(100);

/// How long a task may compute before it lets the next one in its thread's queue run.
const TIME_SLICE: Duration = Duration::from_millis(2);

/// How long a task that cannot yield may hold up its thread's queue. The queue then goes to another thread.
const HAND_OVER_AFTER: Duration = Duration::from_millis(20);

thread_local! {
    static CURRENT: RefCell<Option<Turn>> = const { RefCell::new(None) };
}

/// One poll of a supervised task.
struct Turn {
    supervisor: Supervisor,
    began: Instant,
    /// When the first batch of this turn passed from one operator to the next.
    progressed: Option<Instant>,
    hand_overs: u32,
}

/// Ends a [`Turn`] when dropped, even by a panic, and restores the one that it interrupted.
struct EndTurn(Option<Turn>);

impl Drop for EndTurn {
    fn drop(&mut self) {
        if let Some(Turn { supervisor, began, .. }) = CURRENT.replace(self.0.take()) {
            supervisor.0.busy_nanos.fetch_add(began.elapsed().as_nanos() as u64, Relaxed);
        }
    }
}

/// Runs the tasks of one attempt at a query, or other work for the query, such as planning or paging. Clones share
/// their state.
#[derive(Clone, Debug)]
pub struct Supervisor(Arc<State>);

#[derive(Debug)]
pub(crate) struct State {
    account: Account,
    /// `None` unless the work is an attempt, which can be given up and made again.
    mode: Option<RunMode>,
    limits: Limits,
    busy_nanos: AtomicU64,
    foreground: Handle,
    background: Handle,
}

impl Supervisor {
    pub(crate) fn new(account: Account, mode: Option<RunMode>, limits: Limits, threads: &Threads) -> Self {
        let foreground = threads.foreground.clone();
        let background = threads.background.clone();
        Self(Arc::new(State { account, mode, limits, busy_nanos: AtomicU64::new(0), foreground, background }))
    }

    /// Calls `read` with this thread's supervisor, if it has one.
    pub(crate) fn with_current<T>(read: impl FnOnce(&Self) -> T) -> Option<T> {
        CURRENT.with_borrow(|turn| turn.as_ref().map(|turn| read(&turn.supervisor)))
    }

    pub(crate) fn mode(&self) -> Option<RunMode> {
        self.0.mode
    }

    pub(crate) fn limits(&self) -> Limits {
        self.0.limits
    }

    pub(crate) fn downgrade(&self) -> Weak<State> {
        Arc::downgrade(&self.0)
    }

    pub(crate) fn upgrade(state: &Weak<State>) -> Option<Self> {
        state.upgrade().map(Self)
    }

    /// Returns a guard that keeps this supervisor alive, and stops all its work when it is dropped.
    pub fn stop_on_drop(&self) -> impl Send + Sync + use<> {
        (self.0.account.stop_on_drop(), self.clone())
    }

    /// Starts a task on the query threads.
    pub fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> AbortOnDropHandle<T> {
        AbortOnDropHandle::new(self.0.foreground.spawn(self.clone().supervise(task.in_current_span().boxed())))
    }

    /// Runs `work` on the query threads. All of this supervisor's tasks stop when `work` ends or the caller stops
    /// waiting.
    pub async fn run<T: Send + 'static>(self, work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
        let _stops = self.stop_on_drop();
        self.spawn(work).await?
    }

    /// Like [`forward`](Self::forward), but dropping the stream stops everything that is supervised.
    pub fn stream<T: Send + 'static>(
        self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let stops = self.stop_on_drop();
        self.forward(items).inspect(move |_| _ = &stops).boxed()
    }

    /// Polls `items` on the query threads, one item ahead of the caller. If the work is stopped, `items` is dropped at
    /// once, even if the caller is not reading. A stop or a panic ends the returned stream with an error.
    pub fn forward<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let (sender, receiver) = mpsc::channel(1);
        let state = Arc::clone(&self.0);
        let task = self.spawn(async move {
            let send_all = async {
                let mut items = items.boxed();
                while let Some(item) = items.next().await.transpose()? {
                    let _parked = state.mode.is_some_and(|mode| mode.is_repeatable).then(|| state.account.park());
                    if sender.send(item).await.is_err() {
                        break;
                    }
                }
                Ok(())
            };
            match state.account.stopped().run_until_cancelled(send_all).await {
                Some(outcome) => outcome,
                None => Err(state.account.check().err().unwrap_or(Stop::Cancelled).into()),
            }
        });
        let next = |(mut receiver, task): (mpsc::Receiver<T>, AbortOnDropHandle<Result<()>>)| async move {
            match receiver.recv().await {
                Some(item) => Ok(Some((item, (receiver, task)))),
                None => task.await?.map(|()| None),
            }
        };
        stream::try_unfold((receiver, task), next).fuse().boxed()
    }

    fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _charged = self.0.account.enter();
        let turn = Turn { supervisor: self.clone(), began: Instant::now(), progressed: None, hand_overs: 0 };
        let _ends = EndTurn(CURRENT.replace(Some(turn)));
        work()
    }

    /// Polls `task` with this supervisor as the current one, and moves it to the background once the query is large.
    async fn supervise<T: Send + 'static>(self, mut task: BoxFuture<'static, T>) -> T {
        let must_move =
            || Duration::from_nanos(self.0.busy_nanos.load(Relaxed)) >= LARGE_AFTER && !threads::is_background();
        let in_place = poll_fn(|context| match must_move() {
            true => Poll::Ready(None),
            false => self.enter(|| task.poll_unpin(context)).map(Some),
        });
        if let Some(output) = in_place.await {
            return output;
        }
        let background = self.0.background.clone();
        let moved = background.spawn(poll_fn(move |context| self.enter(|| task.poll_unpin(context))));
        match AbortOnDropHandle::new(moved).await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(output) => output,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The threads are shutting down, which drops this task too.
            Err(Err(_)) => future::pending().await,
        }
    }
}

/// Fails if the current query must stop: it was cancelled, its time is up, or it holds too much memory.
///
/// If the caller has computed for long without yielding, this also lets other tasks run.
pub fn check_interrupt() -> Result<()> {
    let inspect = |turn: &mut Turn| {
        let age = turn.began.elapsed();
        let is_due = age >= HAND_OVER_AFTER * (turn.hand_overs + 1);
        turn.hand_overs += u32::from(is_due);
        (turn.supervisor.0.account.check(), is_due && turn.hand_overs <= 3, age >= LARGE_AFTER)
    };
    let Some((outcome, hands_over, is_long)) = CURRENT.with_borrow_mut(|turn| turn.as_mut().map(inspect)) else {
        return Ok(());
    };
    if hands_over {
        // `block_in_place` offers this thread's task queue to another thread, but takes the queue back on return if
        // that thread has not started yet. So sleep briefly, and try up to three times in one poll.
        tokio::task::block_in_place(|| std::thread::sleep(Duration::from_micros(100)));
    } else if is_long && !threads::is_background() {
        std::thread::yield_now();
    }
    Ok(outcome?)
}

/// Fails unless the current query may allocate `bytes` more. Call it before making anything that can be much larger
/// than what it is made from.
pub fn check_room(bytes: usize) -> Result<()> {
    Ok(Supervisor::with_current(|supervisor| supervisor.0.account.check_room(bytes)).unwrap_or(Ok(()))?)
}

/// Starts the current task's time slice, if it has not started. The slice starts at the first batch, and not at the
/// start of the poll. Otherwise a long chain of operators could use it up before reaching the scan, and would yield
/// every time without making progress.
pub(crate) fn note_progress() {
    CURRENT
        .with_borrow_mut(|turn| turn.iter_mut().for_each(|turn| _ = turn.progressed.get_or_insert_with(Instant::now)));
}

/// Whether the current task has computed for long enough that it should yield.
pub(crate) fn has_used_time_slice() -> bool {
    CURRENT
        .with_borrow(|turn| turn.as_ref().and_then(|turn| turn.progressed))
        .is_some_and(|at| at.elapsed() >= TIME_SLICE)
}

/// Runs `work` on a thread that may block, under the current supervisor.
pub fn spawn_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    tokio::task::spawn_blocking(inherit(work))
}

fn inherit<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let supervisor = Supervisor::with_current(Supervisor::clone);
    move || match supervisor {
        Some(supervisor) => supervisor.enter(work),
        None => work(),
    }
}

/// Makes every task that DataFusion spawns, in the whole process, inherit the current supervisor.
pub(crate) fn supervise_spawned_tasks() {
    // This fails only if it has been done before.
    let _ = set_join_set_tracer(&Inheritance);
}

struct Inheritance;

type Output = Box<dyn Any + Send>;

impl JoinSetTracer for Inheritance {
    fn trace_future(&self, task: BoxFuture<'static, Output>) -> BoxFuture<'static, Output> {
        match Supervisor::with_current(Supervisor::clone) {
            Some(supervisor) => supervisor.supervise(task).boxed(),
            None => task,
        }
    }

    fn trace_block(&self, work: Box<dyn FnOnce() -> Output + Send>) -> Box<dyn FnOnce() -> Output + Send> {
        Box::new(inherit(work))
    }
}

impl From<Stop> for QueryError {
    fn from(reason: Stop) -> Self {
        match reason {
            Stop::Cancelled => Self::Lost("the query was stopped on a node".into()),
            Stop::Evicted => Self::Lost("the result was not being read, and other queries needed its memory".into()),
            Stop::OverBudget => Self::out_of_memory("it holds rows or values that cannot be spilled"),
        }
    }
}
