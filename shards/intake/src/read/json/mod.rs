//! Reads rows from JSON Lines, from a JSON array, or from a sequence of objects that span lines.
//!
//! `records` finds the rows. For a load, `raw` keeps each value as JSON text. For a table, `typed` infers column types.

mod keys;
mod raw;
mod records;
mod splitter;
mod typed;

pub(super) use raw::RawJson;
pub(super) use records::{Framing, Records};
pub(super) use typed::TypedJson;
