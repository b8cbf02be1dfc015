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

use super::Limits;
use crate::QueryError;

/// What an operator that can spill is always allowed. With less it could not hold one batch's worth of state.
const SPILLABLE_FLOOR: usize = 4 << 20;

/// What any other operator is always allowed.
const PINNED_FLOOR: usize = 1 << 20;

/// About what a sort needs for each batch that it holds, besides the rows. It does not declare this, which matters once
/// batches have only a few rows.
const SORTED_BATCH_OVERHEAD: usize = 8 << 10;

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

/// What a pinned consumer holds, in the user's terms.
fn describe(consumer: &MemoryConsumer) -> &'static str {
    let holds = [
        ("HashJoin", "the hash table of a join"),
        ("NestedLoopJoin", "one side of a join that has no equal keys"),
        ("CrossJoin", "one side of a join that has no equal keys"),
        ("Aggregate", "the values of one group"),
        ("TopK", "the first rows of a sort with a limit"),
        ("Recursive", "one round of a recursive query"),
    ];
    holds.into_iter().find(|(name, _)| consumer.name().contains(name)).map_or("one of its steps", |(_, what)| what)
}

#[derive(Debug)]
pub(crate) struct Pool {
    limit: usize,
    /// What a grouping of sorted rows is always allowed.
    sorted_grouping_floor: usize,
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    /// The bytes of each [`Kind`].
    bytes: [usize; 3],
    /// Each spillable consumer that holds any memory, by its id.
    spillable: HashMap<usize, Holding>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Holding {
    bytes: usize,
    /// How many times it has grown since it last held nothing. A sort grows once for each batch.
    grants: usize,
}

impl Held {
    fn add(&mut self, consumer: &MemoryConsumer, bytes: isize) {
        let kind = Kind::of(consumer);
        self.bytes[kind as usize] = self.bytes[kind as usize].saturating_add_signed(bytes);
        if kind == Kind::Spillable {
            let mut holding = self.spillable.remove(&consumer.id()).unwrap_or_default();
            holding.bytes = holding.bytes.saturating_add_signed(bytes);
            holding.grants += usize::from(bytes > 0);
            self.spillable.extend((holding.bytes > 0).then_some((consumer.id(), holding)));
        }
    }

    fn of(&self, consumer: &MemoryConsumer) -> Holding {
        self.spillable.get(&consumer.id()).copied().unwrap_or_default()
    }

    /// What a reservation takes beyond its size. That is nothing, unless it is that of a sort that is reading its input.
    fn overhead(&self, reservation: &MemoryReservation) -> usize {
        let holding = self.of(reservation.consumer());
        let is_reading = holding.bytes == reservation.size();
        let is_sort = reservation.consumer().name().starts_with("ExternalSorter[");
        if is_sort && is_reading { holding.grants * SORTED_BATCH_OVERHEAD } else { 0 }
    }

    /// The most that one reservation of a spillable consumer may hold now.
    fn share(&self, consumer: &MemoryConsumer, limit: usize) -> usize {
        let own = self.of(consumer).bytes;
        let unpinned = limit.saturating_sub(self.bytes[Kind::Pinned as usize]);
        let large = self.spillable.values().filter(|holding| holding.bytes > SPILLABLE_FLOOR).count();
        let fair = unpinned / (large + usize::from(own <= SPILLABLE_FLOOR));
        let free = unpinned.saturating_sub(self.bytes[Kind::Spillable as usize] - own);
        // A consumer spills only when a request for more memory is refused. One that has read all its input makes no
        // more requests, and so may keep more than its share. So a new consumer gets half a share even if nothing is
        // free.
        free.clamp(fair / 2, fair).max(SPILLABLE_FLOOR)
    }
}

impl Pool {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            limit: limits.declared_bytes(),
            sorted_grouping_floor: limits.largest_batch_bytes(),
            held: Mutex::default(),
        }
    }

    /// Whether a consumer that says it can spill must be granted `wanted` bytes, because a refusal would fail it.
    fn must_grant(&self, held: &Held, reservation: &MemoryReservation, wanted: usize) -> bool {
        // A grouping of sorted rows holds one batch of groups at a time, and cannot spill. Any other grouping becomes one
        // when it merges its spills, which shows in that the merge has a second reservation.
        let name = reservation.consumer().name();
        let is_merging = held.of(reservation.consumer()).bytes > reservation.size();
        let is_sorted = name.starts_with("OrderedFinal") || (name.contains("AggregateStream") && is_merging);
        reservation.size() == 0 || (is_sorted && wanted <= self.sorted_grouping_floor)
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
            Kind::Spillable
                if !self.must_grant(&held, reservation, wanted)
                    && wanted.saturating_add(held.overhead(reservation)) > held.share(consumer, self.limit) =>
            {
                resources_err!("one group, or one batch of rows, is too large to spill")
            }
            // Do not return `ResourcesExhausted`. A nested-loop join reacts to that error by running its input a second
            // time, and an input that comes from other nodes can run only once.
            Kind::Pinned if wanted > PINNED_FLOOR && pinned > self.limit => {
                Err(QueryError::out_of_memory(format_args!("{} cannot spill", describe(consumer))).into())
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

    fn pool_of(memory_bytes: usize) -> Arc<dyn MemoryPool> {
        Arc::new(Pool::new(Limits { memory_bytes, spill_bytes: 0, cores: 2, is_shared: true }))
    }

    /// Grows a new reservation until it is refused, and returns it.
    fn filled(pool: &Arc<dyn MemoryPool>, can_spill: bool) -> MemoryReservation {
        let reservation = MemoryConsumer::new("test").with_can_spill(can_spill).register(pool);
        while reservation.try_grow(MIB).is_ok() {}
        reservation
    }

    #[test]
    fn what_cannot_spill_is_not_refused_because_of_what_can() {
        let pool = pool_of(64 * MIB);
        let sort = filled(&pool, true);
        let join = filled(&pool, false);
        assert_eq!((sort.size(), join.size()), (64 * MIB, 64 * MIB));
        assert_eq!(filled(&pool, true).size(), SPILLABLE_FLOOR);
        assert_eq!(filled(&pool, false).size(), PINNED_FLOOR);
    }

    #[test]
    fn a_grouping_that_merges_its_spills_is_not_asked_to_spill_again() {
        let pool = pool_of(8 * MIB);
        let groups = MemoryConsumer::new("FinalHashAggregateStream[0]").with_can_spill(true).register(&pool);
        groups.try_grow(MIB).unwrap();
        assert!(groups.try_grow(10 * MIB).is_err());
        let merge = groups.new_empty();
        merge.try_grow(MIB).unwrap();
        groups.try_grow(10 * MIB).unwrap();
    }

    #[test]
    fn a_sort_of_tiny_batches_spills_long_before_their_rows_fill_its_share() {
        let pool = pool_of(64 * MIB);
        let sort = MemoryConsumer::new("ExternalSorter[0]").with_can_spill(true).register(&pool);
        while sort.try_grow(100).is_ok() {}
        assert!(sort.size() < MIB, "{}", sort.size());
    }

    #[test]
    fn those_that_spill_come_to_equal_shares() {
        let pool = pool_of(64 * MIB);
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
