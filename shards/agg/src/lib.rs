//! The packer: raw market data to Parquet parts, and those parts to the `klines` table.
//!
//! ```text
//!  raw/manifest.json ─┐                 ┌─▶ agg/parts/part-N.parquet ─▶ agg/manifest.json ─┐
//!                     ├─▶ parse, batch ─┤                                                  ├─▶ one commit
//!  raw/responses/ ────┘                 └─▶ the head: what is too little to seal ──────────┘
//! ```
//!
//! Nothing is locked. Packers that meet on a dataset are kept apart twice: a part's name is claimed by put-if-absent,
//! and a commit is refused unless the dataset's parts in the store are those that its packer saw. The loser looks again.

mod add;
mod dataset;
mod decimals;
mod error;
mod failures;
mod folder;
mod limits;
mod manifest;
mod packer;
mod part;
mod poll;
mod raw;
mod registry;
mod response;
mod root;
mod schema;
#[cfg(test)]
mod tests;

pub use add::{AddOptions, Added, add};
pub use dataset::Dataset;
pub use error::{AggError, Result};
pub use failures::Failure;
pub use packer::{Host, Options, Packer, Round, Sleeps};
pub use poll::Report;
pub use root::Root;
use schema::{FAILURES, KLINES, failures_schema, klines_schema};
