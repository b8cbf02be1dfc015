//! Reads users' files into Arrow, and interprets Arrow as the rows of a load.
//!
//! ```text
//!            client                                   node
//! file ──► Reader ──► Chunk ── Arrow IPC ──► load::Interpreter ──► LoadRow
//! ```
//!
//! The halves share only [`Chunk`]. The interpreter trusts nothing about one, since any gRPC client may have made it.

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
