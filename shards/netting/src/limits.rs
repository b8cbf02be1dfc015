//! The limits of netting, and the sizes that bound its memory.

/// Bytes of a plan.
pub const MAX_PLAN_BYTES: usize = 16 << 20;

/// Operators of a plan.
pub(crate) const MAX_OPERATORS: usize = 1024;

/// Levels of JSON nesting in a plan.
pub(crate) const MAX_LEVELS: usize = 64;

/// Columns and derives of a plan, together.
pub(crate) const MAX_ATTRIBUTES: usize = 1024;

/// Bytes of an attribute's name, a tag or an origin.
pub(crate) const MAX_NAME_BYTES: usize = 1024;

/// Decimals of an amount. With more, not even one whole unit would fit in 64 bits.
pub(crate) const MAX_SCALE: u64 = 18;

/// Tiers of one `flow`.
pub(crate) const MAX_TIERS: usize = 64;

/// The greatest `penalty`, `base` or `day_slope`. Up to this, a double holds thousandths exactly.
pub(crate) const MAX_COST: f64 = 1e12;

/// Rows of a ledger, distinct values of an attribute, and groups of a result: each is numbered in 32 bits.
pub(crate) const MAX_ROWS: usize = u32::MAX as usize - 1;

/// Arcs of the network of one run of `flow`. Each takes about 32 bytes, or 100 under cost scaling.
pub(crate) const MAX_ARCS: usize = 1 << 24;

/// Pairs that one run of `flow` prices individually. That is needed only if a shared token can make a pair dearer.
pub(crate) const MAX_PRICED_PAIRS: usize = 1 << 28;

/// The fewest lots that are worth handing to another thread.
pub(crate) const PARALLEL_LOTS: usize = 4096;

/// Once a task has this many lots, no further partition is added to it.
pub(crate) const TASK_LOTS: usize = 64 << 10;

/// Tasks for each worker, if there are enough partitions. Several small tasks balance the load better than one large
/// one.
pub(crate) const TASKS_PER_WORKER: usize = 4;

/// Lots in the cache of bags in which nested `windowed` operators found no match.
pub(crate) const MAX_CACHED_LOTS: usize = 1 << 22;

/// Rows of a batch of output.
pub(crate) const BATCH_ROWS: usize = 64 << 10;

/// Bytes of origins and reasons in a batch of output.
pub(crate) const BATCH_TEXT_BYTES: usize = 4 << 20;
