//! Decides which account must stop when a budget's accounts together hold more than its limit.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::counters::{Entered, Tag};
use crate::resident;

/// An account is compared with the others only after it has grown by this much, since comparing takes a lock.
const REVIEW_BYTES: usize = 1 << 20;

/// How long an account must have been parked before it is evicted in favour of those that are working.
const EVICTION_AGE: Duration = Duration::from_millis(500);

/// A smaller account is not evicted merely because the process is crowded.
const WORTH_EVICTING_BYTES: usize = 4 << 20;

/// Why an account's work must stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Nobody wants the result any more.
    Cancelled,
    /// The budget ran out, and this account held the most.
    OverBudget,
    /// The budget, or the process's memory, ran short while this account was [parked](Account::park).
    Evicted,
}

/// A limit on the bytes that a set of accounts hold together. Clones are the same budget.
#[derive(Clone, Debug)]
pub struct Budget {
    limit: usize,
    open: Arc<Mutex<Vec<Arc<State>>>>,
}

#[derive(Debug)]
struct State {
    tag: Tag,
    /// The baseline from which `Account::check` measures growth. It is reset to the account's size whenever that size
    /// has moved by `REVIEW_BYTES`, up or down.
    reviewed_bytes: AtomicUsize,
    parked_since: Mutex<Option<Instant>>,
    stop: OnceLock<Stop>,
    stopped: CancellationToken,
}

impl State {
    fn stop(&self, reason: Stop) {
        self.stop.get_or_init(|| reason);
        self.stopped.cancel();
    }

    fn can_be_evicted(&self) -> bool {
        self.parked_since.lock().is_some_and(|since| since.elapsed() >= EVICTION_AGE)
    }
}

impl Budget {
    /// A budget of `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self { limit, open: Arc::default() }
    }

    /// Opens an empty account.
    pub fn open(&self) -> Account {
        let (reviewed_bytes, parked_since, stop, stopped) = Default::default();
        let state = Arc::new(State { tag: Tag::take(), reviewed_bytes, parked_since, stop, stopped });
        self.open.lock().push(Arc::clone(&state));
        Account { state, budget: self.clone() }
    }

    /// The bytes that the open accounts hold.
    pub fn used(&self) -> usize {
        self.open.lock().iter().map(|state| state.tag.bytes()).sum()
    }

    /// Stops accounts until the rest fit in the limit, supposing that `asker` held `extra` bytes more. Accounts that
    /// have been parked for `EVICTION_AGE` are stopped first, and then the largest. If the largest is `asker`, this
    /// returns an error instead of stopping it.
    fn review(&self, asker: &Arc<State>, extra: usize) -> Result<(), Stop> {
        let open = self.open.lock();
        let bytes =
            |state: &Arc<State>| state.tag.bytes().saturating_add(if Arc::ptr_eq(state, asker) { extra } else { 0 });
        if bytes(asker) > self.limit {
            return Err(Stop::OverBudget);
        }
        // An account that has been stopped is about to free what it holds.
        let running = || open.iter().filter(|state| state.stop.get().is_none());
        while running().map(bytes).sum::<usize>() > self.limit {
            match running().max_by_key(|state| (state.can_be_evicted(), bytes(state))) {
                Some(victim) if victim.can_be_evicted() => victim.stop(Stop::Evicted),
                Some(victim) if !Arc::ptr_eq(victim, asker) => victim.stop(Stop::OverBudget),
                _ => return Err(Stop::OverBudget),
            }
        }
        // Parked work also holds memory that no account is charged for, such as the buffers of its connections.
        let parked = running().filter(|state| state.can_be_evicted() && bytes(state) >= WORTH_EVICTING_BYTES);
        if let Some(victim) = parked.max_by_key(|state| bytes(state))
            && resident::is_crowded()
        {
            victim.stop(Stop::Evicted);
        }
        Ok(())
    }
}

/// The memory of one piece of work, and the signal that tells the work to stop. Dropping the account closes it.
#[derive(Debug)]
pub struct Account {
    state: Arc<State>,
    budget: Budget,
}

impl Account {
    /// Charges this thread's allocations to the account, until the result is dropped.
    pub fn enter(&self) -> Entered {
        self.state.tag.enter()
    }

    /// The bytes that the account holds, to within 64 KiB for each thread that has entered it.
    pub fn bytes(&self) -> usize {
        self.state.tag.bytes()
    }

    /// Fails if the work must stop. This is where the budget is enforced, so the call may stop another account.
    pub fn check(&self) -> Result<(), Stop> {
        let bytes = self.bytes();
        let reviewed_bytes = self.state.reviewed_bytes.load(Relaxed);
        if bytes + REVIEW_BYTES <= reviewed_bytes {
            self.state.reviewed_bytes.store(bytes, Relaxed);
        } else if bytes >= reviewed_bytes + REVIEW_BYTES {
            self.state.reviewed_bytes.store(bytes, Relaxed);
            self.budget.review(&self.state, 0).unwrap_or_else(|reason| self.state.stop(reason));
        }
        self.state.stop.get().map_or(Ok(()), |reason| Err(*reason))
    }

    /// Fails unless the budget has room for `bytes` more. That failure alone does not stop the account.
    pub fn check_room(&self, bytes: usize) -> Result<(), Stop> {
        self.check()?;
        if bytes < REVIEW_BYTES { Ok(()) } else { self.budget.review(&self.state, bytes) }
    }

    /// Marks the work as waiting for someone to take its results, until the returned value is dropped.
    pub fn park(&self) -> Parked<'_> {
        *self.state.parked_since.lock() = Some(Instant::now());
        Parked(self)
    }

    /// Tells the work to stop. Only the first reason is kept.
    pub fn stop(&self, reason: Stop) {
        self.state.stop(reason);
    }

    /// Returns a guard that cancels the work when it is dropped.
    pub fn stop_on_drop(&self) -> StopOnDrop {
        StopOnDrop(Arc::clone(&self.state))
    }

    /// A token that is cancelled when the account is stopped.
    pub fn stopped(&self) -> &CancellationToken {
        &self.state.stopped
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.open.lock().retain(|state| !Arc::ptr_eq(state, &self.state));
        self.state.tag.give_back();
    }
}

/// See [`Account::stop_on_drop`].
#[must_use]
pub struct StopOnDrop(Arc<State>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop(Stop::Cancelled);
    }
}

/// See [`Account::park`].
#[must_use]
pub struct Parked<'a>(&'a Account);

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        *self.0.state.parked_since.lock() = None;
    }
}
