//! The Rust client of Backsight.
//!
//! ```no_run
//! use std::sync::Arc;
//!
//! use backsight_client::Client;
//! use backsight_client::arrow::array::{ArrayRef, RecordBatch, StringArray};
//! use backsight_client::proto::query_request::Query;
//! use backsight_client::proto::{LoadStart, QueryRequest, SnapshotRef};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect("127.0.0.1:7878").await?;
//!
//! let text = |value: &str| Arc::new(StringArray::from(vec![value])) as ArrayRef;
//! let edges = RecordBatch::try_from_iter([("from", text("report")), ("to", text("data"))])?;
//! let mut load = client.load(LoadStart { default_type: Some("uses".into()), ..Default::default() });
//! load.batch(&edges).await?;
//! let loaded = load.finish().await?;
//!
//! let request = QueryRequest {
//!     query: Some(Query::PlanJson(std::fs::read_to_string("plan.json")?)),
//!     snapshot: Some(SnapshotRef::logseq(loaded.logseq)),
//!     ..Default::default()
//! };
//! let mut answer = client.query(request).await?;
//! while let Some(batch) = answer.next_batch().await? {
//!     println!("{} rows at snapshot {}", batch.num_rows(), answer.snapshot());
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Start with [`Client::connect`]. [`Client::query`], [`Client::pages`], [`Client::load`], [`Client::import`] and
//! [`Client::run_job`] each have an example. Every commit has a sequence number, its *logseq*, and a *snapshot* is the
//! store as of one logseq.
//!
//! Use the [`arrow`] and [`tonic`] that this crate re-exports, so that their versions match. Items hidden from this
//! documentation are for the server's own use, and may change.

mod answer;
mod client;
mod endpoint;
mod error;
mod jobs;
mod options;
mod pages;
pub mod proto;
mod retry;
mod upload;

#[cfg(test)]
mod tests;

pub use answer::Answer;
pub use client::Client;
pub use error::ClientError;
#[doc(hidden)]
pub use jobs::{file_batch, file_bytes, file_schema};
pub use options::{Options, Token};
pub use pages::Page;
pub use upload::{Import, Load, Upload};
pub use {arrow, tonic};
