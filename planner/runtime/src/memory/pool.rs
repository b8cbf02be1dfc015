//! The pool to which DataFusion's operators declare their memory.
//!
//! A refusal means two different things. An operator that can spill takes it as the signal to do so, and any other
//! fails. So the two kinds do not compete: those that can spill share whatever the others leave. A small join then
//! never fails because a large sort got there first.

use std::collections::HashMap;
use std::fmt;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

use crate::QueryError;

/// What an operator that can spill is always allowed. With less it could not hold one batch's worth of state.
const SPILLABLE_FLOOR: usize = 4 << 20;

/// What any other operator is always allowed.
const PINNED_FLOOR: usize = 1 << 20;

/// The name prefixes that mark a memory consumer as [`Kind::InTransit`].
const IN_TRANSIT: [&str; 5] =
    ["ExternalSorterMerge", "SortPreservingMergeExec", "RepartitionExec[Merge", "WorkerConnection", "NetworkBoundary"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// State that can be written to disk.
    Spillable,
    /// State that has to stay in memory, such as the hash table of a join.
    Pinned,
    /// A few batches that are being merged or sent. They are never refused, since passing them on is what frees memory.
    InTransit,
}

impl Kind {
    fn of(consumer: &MemoryConsumer) -> Self {
        match consumer.name() {
            // The sort-merge join spills when it is refused, but does not say that it can.
            name if consumer.can_spill() || name.starts_with("SMJStream") => Self::Spillable,
            name if IN_TRANSIT.iter().any(|start| name.starts_with(start)) => Self::InTransit,
            _ => Self::Pinned,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Pool {
    limit: usize,
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    /// The bytes of each [`Kind`].
    bytes: [usize; 3],
    /// The bytes of each spillable consumer that holds any, by its id.
    spillable: HashMap<usize, usize>,
    /// How many of those hold more than the floor.
    large: usize,
}

impl Held {
    fn add(&mut self, consumer: &MemoryConsumer, bytes: isize) {
        let kind = Kind::of(consumer);
        self.bytes[kind as usize] = self.bytes[kind as usize].saturating_add_signed(bytes);
        if kind == Kind::Spillable {
            let before = self.spillable.remove(&consumer.id()).unwrap_or(0);
            let after = before.saturating_add_signed(bytes);
            self.spillable.extend((after > 0).then_some((consumer.id(), after)));
            self.large = self.large + usize::from(after > SPILLABLE_FLOOR) - usize::from(before > SPILLABLE_FLOOR);
        }
    }

    /// The most that one reservation of a spillable consumer may hold now.
    fn share(&self, consumer: &MemoryConsumer, limit: usize) -> usize {
        let own = self.spillable.get(&consumer.id()).copied().unwrap_or(0);
        let unpinned = limit.saturating_sub(self.bytes[Kind::Pinned as usize]);
        let fair = unpinned / (self.large + usize::from(own <= SPILLABLE_FLOOR));
        let free = unpinned.saturating_sub(self.bytes[Kind::Spillable as usize] - own);
        // A consumer spills only when a request for more memory is refused. One that has read all its input makes no
        // more requests, and so may keep more than its share. So a new consumer gets half a share even if nothing is
        // free.
        free.clamp(fair / 2, fair).max(SPILLABLE_FLOOR)
    }
}

impl Pool {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, held: Mutex::default() }
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "backsight"
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.held.lock().add(reservation.consumer(), additional.cast_signed());
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.held.lock().add(reservation.consumer(), -shrink.cast_signed());
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let consumer = reservation.consumer();
        let wanted = reservation.size().saturating_add(additional);
        let mut held = self.held.lock();
        let pinned = held.bytes[Kind::Pinned as usize].saturating_add(additional);
        match Kind::of(consumer) {
            // An empty reservation has nothing to spill, so refusing it could only fail the query.
            Kind::Spillable if reservation.size() > 0 && wanted > held.share(consumer, self.limit) => {
                resources_err!("one group, or one batch of rows, is too large to spill")
            }
            // Do not return `ResourcesExhausted`. A nested-loop join reacts to that error by running its input a second
            // time, and an input that comes from other nodes can run only once.
            Kind::Pinned if wanted > PINNED_FLOOR && pinned > self.limit => {
                let operator = consumer.name().split('[').next().unwrap_or_default();
                Err(QueryError::out_of_memory(format_args!("{operator} cannot spill")).into())
            }
            _ => {
                held.add(consumer, additional.cast_signed());
                Ok(())
            }
        }
    }

    fn reserved(&self) -> usize {
        self.held.lock().bytes.iter().sum()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a pool of {} bytes", self.limit)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    const MIB: usize = 1 << 20;

    /// Grows a new reservation until it is refused, and returns it.
    fn filled(pool: &Arc<dyn MemoryPool>, can_spill: bool) -> MemoryReservation {
        let reservation = MemoryConsumer::new("test").with_can_spill(can_spill).register(pool);
        while reservation.try_grow(MIB).is_ok() {}
        reservation
    }

    #[test]
    fn what_cannot_spill_is_not_refused_because_of_what_can() {
        let pool: Arc<dyn MemoryPool> = Arc::new(Pool::new(64 * MIB));
        let sort = filled(&pool, true);
        let join = filled(&pool, false);
        assert_eq!((sort.size(), join.size()), (64 * MIB, 64 * MIB));
        assert_eq!(filled(&pool, true).size(), SPILLABLE_FLOOR);
        assert_eq!(filled(&pool, false).size(), PINNED_FLOOR);
    }

    #[test]
    fn those_that_spill_come_to_equal_shares() {
        let pool: Arc<dyn MemoryPool> = Arc::new(Pool::new(64 * MIB));
        let first = filled(&pool, true);
        let second = filled(&pool, true);
        assert_eq!(second.size(), 16 * MIB);
        first.free();
        for reservation in [&first, &second] {
            while reservation.try_grow(MIB).is_ok() {}
            assert_eq!(reservation.size(), 32 * MIB);
        }
    }
}
