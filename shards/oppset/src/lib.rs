//! Builds the indexes of oppsets and their orders. An oppset is all the rows of one date and sym.
//!
//! ```text
//! rows ───▶ RunBuilder ─┬─ counts ─▶ GlobalIndex ─▶ cut ─┐
//!                       '─ runs ─────────────────────────┼─▶ Batch ─▶ frames and npz ─▶ reassemble
//! orders ─▶ RunBuilder ─── runs ───▶ Day ────────────────'
//! ```
//!
//! It does no I/O. Inputs are sorted a run at a time, so that a batch needs only its own share of each run.

mod batch;
mod day;
mod error;
mod frames;
mod global;
pub mod npz;
pub mod reassemble;
mod runs;
mod slab;
#[cfg(test)]
mod tests;

pub use batch::{Arrays, Batch, Rows};
pub use day::{Day, Extras, Orders};
pub use error::{OppsetError, Result, missing_warning};
pub use frames::GENERATED_COLUMNS;
pub use global::{GlobalIndex, Oppset, cut};
pub use runs::{Key, Run, RunBuilder};

/// Changes whenever the same inputs would give other outputs.
pub const VERSION: u32 = 1;
