//! The packer: turns raw market data into Parquet files, and keeps the `klines` table in step with them.
//!
//! - A *candle* (or *kline*) is the prices and volumes of one interval of trading.
//! - A *fetcher* is a user's program that saves an exchange's responses under `raw/`, and lists them in the *raw
//!   manifest*.
//! - A *slice* is one saved response. It is *eligible* once complete, and *partial* while it may still grow.
//! - A *dataset* is the slices of one source, symbol, interval and slice size.
//! - A *part* is a Parquet file of slices. To *seal* a part is to write it under `agg/`, where the *agg manifest* lists
//!   it and it never changes.
//! - The *head* is the provisional parts that hold the slices not yet sealed. It exists only in the store.
//! - A *poll* brings one dataset up to date, and a *round* polls every dataset once.
//!
//! ```text
//!  raw/manifest.json ─┐                 ┌─▶ agg/parts/part-N.parquet ─▶ agg/manifest.json ─┐
//!                     ├─▶ parse, batch ─┤                                                  ├─▶ one commit
//!  raw/responses/ ────┘                 └─▶ the head: what is too little to seal ──────────┘
//! ```
//!
//! Packers take no locks. Two checks keep concurrent packers of a dataset safe: a part's name is claimed by
//! put-if-absent, and a commit is refused unless the dataset's parts in the store are still those that the packer saw.
//! The packer that loses either race starts its poll again.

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
pub use packer::{PackOptions, Packer, PackerHooks, PollIntervals, Round};
pub use poll::PollReport;
pub use root::Root;
use schema::{FAILURES, KLINES, failures_schema, klines_schema};
