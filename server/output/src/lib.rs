//! Writes query results for people and programs.
//!
//! ```text
//!                        ┌─ text:   table, csv, jsonl ───────────┐
//! RecordBatch ─ cells ───┤                                       ├── sink
//!                        └─ binary: fresh chunks, parquet, arrow ┘
//! ```
//!
//! Every format reads its input one *cell* (one value of one row) at a time. So the output depends on the rows alone,
//! and not on batch boundaries, slicing, dictionary encoding or whatever data a null's slot holds. The *sink* is the
//! destination: standard output or a file.

mod binary;
mod cell;
mod digest;
mod error;
mod escape;
mod format;
mod output;
mod raw;
mod sink;
mod text;
pub mod tree;

#[cfg(test)]
mod tests;

pub use digest::Digest;
pub use error::OutputError;
pub use escape::escape_controls;
pub use format::Format;
pub use output::Output;
pub use raw::RawOutput;
