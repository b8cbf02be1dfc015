//! JSON Lines, a JSON array, and objects that span lines.
//!
//! `records` finds the rows. A load takes their values as `raw` JSON, and a table has them `typed`.

mod keys;
mod raw;
mod records;
mod splitter;
mod typed;

pub(super) use raw::RawJson;
pub(super) use records::{Framing, Records};
pub(super) use typed::TypedJson;
