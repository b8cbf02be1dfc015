//! The table of byte counters that the allocator updates, one for each open account.
//!
//! A block can outlive its account, whose counter is then reused. So each counter has a *generation*, which advances on
//! reuse, and a block's tag holds the generation in which it was charged. Freeing an older block changes nothing.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

/// A thread updates the shared counter only once its own changes add up to this many bytes.
const FLUSH_BYTES: i64 = 64 << 10;

/// A counter holds its generation in this many low bits, and its bytes in the rest.
const GENERATION_BITS: u32 = u16::BITS;

static COUNTERS: [AtomicI64; 1 << u16::BITS] = [const { AtomicI64::new(0) }; 1 << u16::BITS];

/// The tags of closed accounts, and the highest index that has been used.
static UNUSED: Mutex<(Vec<Tag>, u16)> = Mutex::new((Vec::new(), 0));

thread_local! {
    /// The account that this thread has entered, and the change in bytes that is not yet flushed to its counter.
    static CURRENT: Cell<(Tag, i64)> = const { Cell::new((Tag::NONE, 0)) };
}

/// Names one generation of one counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag {
    index: u16,
    generation: u16,
}

impl Tag {
    /// The tag of memory that no account pays for.
    const NONE: Self = Self { index: 0, generation: 0 };

    /// Takes a counter that is at zero. If all are in use, the tag counts nothing.
    pub(crate) fn take() -> Self {
        let (closed, highest) = &mut *UNUSED.lock();
        closed.pop().unwrap_or_else(|| {
            let Some(index) = highest.checked_add(1) else { return Self::NONE };
            *highest = index;
            Self { index, generation: 0 }
        })
    }

    pub(crate) fn give_back(self) {
        if self != Self::NONE {
            let next = Self { generation: self.generation.wrapping_add(1), ..self };
            self.counter().store(next.generation.into(), Relaxed);
            UNUSED.lock().0.push(next);
        }
    }

    pub(crate) fn bytes(self) -> usize {
        usize::try_from(self.counter().load(Relaxed) >> GENERATION_BITS).unwrap_or(0)
    }

    pub(crate) fn enter(self) -> Entered {
        let (outer, unflushed) = CURRENT.replace((self, 0));
        outer.add(unflushed);
        Entered { outer, _stays_on_its_thread: PhantomData }
    }

    fn counter(self) -> &'static AtomicI64 {
        &COUNTERS[usize::from(self.index)]
    }

    fn add(self, bytes: i64) {
        if self != Self::NONE && self.counter().load(Relaxed) as u16 == self.generation {
            self.counter().fetch_add(bytes << GENERATION_BITS, Relaxed);
        }
    }
}

/// While this exists, its thread's allocations are charged to an account.
#[must_use]
pub struct Entered {
    outer: Tag,
    _stays_on_its_thread: PhantomData<*const ()>,
}

impl Drop for Entered {
    fn drop(&mut self) {
        let (tag, unflushed) = CURRENT.replace((self.outer, 0));
        tag.add(unflushed);
    }
}

/// Runs `work` outside any account. This is for filling a cache, which has its own limit and outlives the query that
/// happens to fill it.
pub fn unaccounted<T>(work: impl FnOnce() -> T) -> T {
    let _entered = Tag::NONE.enter();
    work()
}

#[inline]
fn add_to_current(bytes: i64) -> Tag {
    let (tag, unflushed) = CURRENT.get();
    let unflushed = unflushed.saturating_add(bytes);
    let is_due = unflushed.saturating_abs() >= FLUSH_BYTES;
    if is_due {
        tag.add(unflushed);
    }
    CURRENT.set((tag, if is_due { 0 } else { unflushed }));
    tag
}

/// Charges a new block to this thread's account, and returns that account's tag.
#[inline]
pub(crate) fn charge(bytes: usize) -> Tag {
    add_to_current(bytes as i64)
}

/// Credits a freed block to the account that was charged for it.
#[inline]
pub(crate) fn credit(tag: Tag, bytes: usize) {
    if tag == CURRENT.get().0 {
        add_to_current(-(bytes as i64));
    } else {
        tag.add(-(bytes as i64));
    }
}
