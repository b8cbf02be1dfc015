//! The limits of netting, and the sizes that bound its memory.

/// The maximum size of a plan, in bytes.
pub const MAX_PLAN_BYTES: usize = 16 << 20;

/// The maximum number of operators in a plan.
pub(crate) const MAX_OPERATORS: usize = 1024;

/// The maximum depth of JSON nesting in a plan.
pub(crate) const MAX_LEVELS: usize = 64;

/// The maximum number of columns and derives in a plan, counted together.
pub(crate) const MAX_ATTRIBUTES: usize = 1024;

/// The maximum length, in bytes, of an attribute's name, a `label` operator's `tag`, or a soak operator's `origin`.
pub(crate) const MAX_NAME_BYTES: usize = 1024;

/// The maximum number of decimal places in an amount. With more, not even one whole unit would fit in 64 bits.
pub(crate) const MAX_SCALE: u64 = 18;

/// The maximum number of tiers (pricing rules) in one `flow` operator.
pub(crate) const MAX_TIERS: usize = 64;

/// The maximum `penalty`, `base` or `day_slope`. Up to this value, an `f64` is precise to the thousandth.
pub(crate) const MAX_COST: f64 = 1e12;

/// The maximum number of rows in a ledger, distinct values in an attribute, or groups in a result. Each of these is
/// identified by a 32-bit number.
pub(crate) const MAX_ROWS: usize = u32::MAX as usize - 1;

/// The maximum number of arcs in the network of one run of `flow`. Each arc uses about 32 bytes, or 100 if the solver
/// falls back to the cost scaling algorithm.
pub(crate) const MAX_ARCS: usize = 1 << 24;

/// The maximum number of pairs of lots that one run of `flow` may price individually. Only lots that share a token are
/// priced that way, and only if sharing a token can make a match more expensive under the plan's tiers.
pub(crate) const MAX_PRICED_PAIRS: usize = 1 << 28;

/// The fewest lots that are worth handing to another thread.
pub(crate) const PARALLEL_LOTS: usize = 4096;

/// Once a task (the partitions sent to a worker in one batch) has this many lots, no further partition is added to it.
pub(crate) const TASK_LOTS: usize = 64 << 10;

/// The target number of tasks per worker, if there are enough partitions. Several small tasks balance the load better
/// than a single large task.
pub(crate) const TASKS_PER_WORKER: usize = 4;

/// The capacity, in lots, of `NoMatchCache`, which remembers the sets of lots in which nested `windowed` operators
/// found no match.
pub(crate) const MAX_CACHED_LOTS: usize = 1 << 22;

/// The maximum number of rows in an output batch.
pub(crate) const BATCH_ROWS: usize = 64 << 10;

/// The maximum total size of the origin and reason strings in an output batch, in bytes.
pub(crate) const BATCH_TEXT_BYTES: usize = 4 << 20;
