//! Netting: finds which rows of a ledger cancel each other, why, and what is left open.
//!
//! - An *attribute* has one value for each row. It is a *column*, read from the user's files, or a *derive*, computed
//!   by SQL. The manual and error messages call an attribute a "lane".
//! - A *token* is a word of a text that may be a reference, such as an invoice number.
//! - A *lot* is a row, or what is left of one, and a *bag* is a list of lots in id order.
//! - An *operator* takes a bag, makes *groups* of some lots, and leaves the rest as its *residual*. What the root
//!   leaves is *open*.
//! - A *share*, or *allocation*, is the part of a row that is in one group.
//! - A *stage* is what a group records about how it was made: the operator, the labels around it, and the outcome.
//! - A *soak* is an operator that writes lots off instead of matching them.
//!
//! ```text
//!  JSON ─▶ Plan ─┬─▶ LedgerBuilder ─▶ Ledger ─▶ solve ─▶ Netted ─▶ allocations, groups, summary
//!  Arrow batches ┘                              │   ▲
//!                                       Workers ▼   │
//!                                            solve_task
//! ```
//!
//! The crate does no I/O, and uses no floating point once the plan is parsed. Two things always hold. Amounts are
//! *conserved*: the allocations of a row sum to its amount. And the result depends on the plan and the rows alone, not
//! on batches, threads or workers.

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
pub use plan::{CellSource, ColumnKind, ColumnSpec, Derive, Locator, Outcome, Plan, Stage};
pub use solve::solve;
pub use summary::{ReasonSummary, StageSummary, Summary, Tally};
pub use task::{NoWorkers, Workers, solve_task};

/// The solver's version. Increment it whenever the same plan and rows could give a different result, or the format of
/// tasks changes.
pub const VERSION: u32 = 1;
