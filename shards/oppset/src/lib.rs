//! Builds the indexes of oppsets and their orders.
//!
//! - An *oppset* is all the rows of one date and *sym* (symbol). Each row names an order, and an order may have a
//!   parent.
//! - An oppset's *closure* is the orders that its rows name, and all their ancestors. An order's position in the
//!   closure is its *local index*.
//! - A *batch* is some oppsets whose indexes are written together, for a user's *kernel* (a Numba or C loop) to run on.
//! - The *global index* gives every oppset of the dataset an id.
//!
//! ```text
//! rows ───▶ RowGrouper ─┬─ counts ─▶ GlobalIndex ─▶ cut ─┐
//!                       '─ grouped rows ─────────────────┼─▶ Batch ─▶ frames and npz ─▶ reassemble
//! orders ─▶ RowGrouper ─── grouped rows ─▶ Day ──────────'
//! ```
//!
//! The crate does no I/O. An input is sorted one memory-sized chunk at a time, and a batch reads only its own rows of
//! each chunk.

mod batch;
mod day;
mod error;
mod frames;
mod global;
mod grouping;
mod hash_table;
pub mod npz;
pub mod reassemble;
#[cfg(test)]
mod tests;

pub use batch::{Arrays, Batch, BatchRows};
pub use day::{Day, Extras, Orders};
pub use error::{OppsetError, Result, missing_warning};
pub use frames::GENERATED_COLUMNS;
pub use global::{GlobalIndex, Oppset, cut};
pub use grouping::{GroupedRows, Key, RowGrouper};

/// Increment this whenever the same inputs would give different outputs.
pub const VERSION: u32 = 1;
