//! Keeps queries within `--query-memory`.
//!
//! Three things do that, from the gentlest to the last resort:
//!
//! 1. Operators declare what they hold to a *pool*. When it refuses more, they *spill* rows to disk. One that cannot
//!    spill fails, and the query is run again [out of core](crate::RunMode::is_out_of_core).
//! 2. Before an operation that can copy or enlarge values, such as a join or `repeat`, [`batch_size`] checks that a
//!    batch will stay small. If it will not, the query is run again with fewer rows in a batch.
//! 3. What each query really allocates is counted by its [`Supervisor`](crate::Supervisor). If the total passes the
//!    limit by more than [`SLACK_BYTES`], the largest query is stopped.

pub mod batch_size;
mod buffered;
mod pool;
mod spill;

pub use buffered::{Buffer, BufferedBatch};
pub(crate) use pool::Pool;
pub(crate) use spill::SpillSpace;

/// What queries may allocate beyond `--query-memory`. It is for what no operator declares: plans, pages that are being
/// decoded, and batches on their way from one operator to the next.
pub const SLACK_BYTES: usize = 256 << 20;

/// The limits on all the queries of a node together.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes of memory.
    pub memory_bytes: usize,
    /// Bytes of disk for spills.
    pub spill_bytes: u64,
    /// The cores, each of which works on batches of its own.
    pub cores: usize,
    /// Whether the node serves many users, and not just the command that it is a part of.
    pub is_shared: bool,
}

impl Limits {
    /// The most bytes that queries may really allocate.
    pub(crate) fn allocated_bytes(self) -> usize {
        self.memory_bytes.saturating_add(SLACK_BYTES)
    }

    /// The most bytes that operators may declare. An operator briefly needs twice what it declared, as when a hash table
    /// grows or is copied out.
    pub(crate) fn declared_bytes(self) -> usize {
        self.memory_bytes.min(self.allocated_bytes() / 2)
    }

    /// The size that batches of wide rows are cut down to.
    pub fn batch_bytes(self) -> usize {
        (self.memory_bytes / 16 / self.cores).clamp(1 << 20, 16 << 20)
    }

    /// The size that a batch must stay under, even if all its rows were as wide as its widest.
    pub(crate) fn largest_batch_bytes(self) -> usize {
        (self.allocated_bytes() / 4 / self.cores.max(2)).clamp(4 * self.batch_bytes(), 1 << 30)
    }

    /// How many spills a sort merges at a time. The merge holds a few batches from each spill in memory.
    pub(crate) fn merge_fan_in(self) -> usize {
        (self.memory_bytes / self.cores / (8 << 20)).clamp(8, 64)
    }

    /// Whether memory is so short that an attempt that is not out of core would only waste time.
    pub(crate) fn is_scarce(self) -> bool {
        self.memory_bytes < 16 << 20
    }
}
