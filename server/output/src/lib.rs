//! Writes query results for people and programs.
//!
//! ```text
//!                        ┌─ text:   table, csv, jsonl ───────────┐
//! RecordBatch ─ column ──┤                                       ├── sink
//!                        └─ binary: fresh chunks, parquet, arrow ┘
//! ```
//!
//! Every format reads its input one cell at a time, so its bytes depend on the rows alone: not on batch boundaries,
//! slicing, dictionaries or what lies under a null.

mod binary;
mod column;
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
