//! Reads users' files into Arrow, and interprets Arrow as the rows of a load.
//!
//! ```text
//!            client                                   node
//! file ──► Reader ──► Chunk ── Arrow IPC ──► load::Interpreter ──► LoadRow
//! ```
//!
//! The two halves share only [`Chunk`]. The interpreter validates everything in a chunk, since any gRPC client may have
//! made it.
//!
//! Words used throughout the crate:
//!
//! - A *chunk* is an Arrow batch of consecutive rows, with the file and the lines that they came from.
//! - A *load* writes artifacts and edges. Its files are read by [`Reader`], and its rows are interpreted by [`load`].
//! - A *table* is any rows that are not for a load, such as those of an import or a job. [`TableReader`] gives them one
//!   typed schema.
//! - An *export* is a file that Backsight itself wrote from a query's result. It must load again unchanged.
//! - A *place* is a file with a line or row, as a message shows it: `a.csv, line 7`.
//! - A *note* tells the user what the reader inferred or skipped. Unlike an error, it does not stop the read.

mod casts;
mod chunk;
mod error;
mod json;
pub mod limits;
pub mod load;
mod read;
#[cfg(test)]
mod tests;
mod widen;

pub use chunk::{Chunk, Places};
pub use error::IntakeError;
pub use json::canonical_json;
pub use read::{
    ColumnRef, Input, Pick, ReadAs, ReadAt, ReadOptions, Reader, TableReader, convert, parse_scaled, same_name,
};
pub use widen::common_schema;
