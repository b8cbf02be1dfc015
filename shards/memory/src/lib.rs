//! Counts the memory that each query and job has really allocated, and stops one when together they hold too much.
//!
//! A piece of work opens an [`Account`] in a [`Budget`]. While a thread has [entered](Account::enter) the account, the
//! [`Allocator`] charges that thread's allocations to it. A block is credited to the same account when it is freed, on
//! whichever thread.
//!
//! An allocation never fails, since Rust would abort the process. Instead the work calls [`Account::check`] often, and
//! [`Account::check_room`] before it makes something large.

mod allocator;
mod budget;
mod counters;
mod resident;
mod size;

pub use allocator::Allocator;
pub use budget::{Account, Budget, Parked, Stop, StopOnDrop};
pub use counters::{Entered, unaccounted};
pub use resident::purge_above;
pub use size::Size;

#[cfg(test)]
mod tests;
