//! Netting: which rows of a ledger cancel each other, why, and what is left open.
//!
//! ```text
//!  JSON ─▶ Plan ─┬─▶ LedgerBuilder ─▶ Ledger ─▶ solve ─▶ Netted ─▶ allocations, groups, summary
//!  lanes (Arrow) ┘                              │   ▲
//!                                       Workers ▼   │
//!                                            solve_task
//! ```
//!
//! The crate does no I/O and uses no floating point past the plan. Two things always hold: the allocations of a row sum
//! to its amount, and the result depends on the plan and the rows alone, not on batches, threads or workers.

mod cancel;
mod error;
mod flow;
mod keys;
mod ledger;
mod limits;
mod lot;
mod netted;
mod plan;
mod solve;
mod summary;
mod task;
#[cfg(test)]
mod tests;

pub use error::{NettingError, Result};
pub use keys::{normalize_ref, pair_key, tuple_key};
pub use ledger::{Ledger, LedgerBuilder};
pub use limits::MAX_PLAN_BYTES;
pub use netted::{Netted, Share, SharesByRow};
pub use plan::{Column, Derive, Kind, Locator, Outcome, Plan, Source, Stage};
pub use solve::solve;
pub use summary::{ReasonSummary, StageSummary, Summary, Tally};
pub use task::{Alone, Workers, solve_task};

/// Goes up whenever the same plan and rows could give another result, or tasks change their form.
pub const VERSION: u32 = 1;
