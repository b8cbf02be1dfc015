//! IndexKey v2: keys whose bytes sort as their values do.
//!
//! ```text
//! version | kind | index id | component | … | primary key
//! ```
//!
//! A *component* is one encoded value. It starts with a *tag* byte that names its type, and sorts ascending or
//! descending. A *record* is an artifact or an edge, and an *entry* is the key under which an index lists an artifact.
//!
//! [`record`] writes and reads the keys of records. [`entry_key`] and [`Entry`] do so for entries, and [`KeyRange`]
//! turns a prefix and bounds into the range of keys to scan.
//!
//! The bytes are public and frozen. `docs/keys.md` gives the format and the rule for changing it.

mod decimal;
mod decode;
mod encode;
mod entry;
mod error;
mod escape;
mod header;
mod range;
pub mod record;
mod tag;
#[cfg(test)]
mod tests;
mod value;

pub use decimal::Decimal;
pub use entry::{Entry, entry_key, entry_prefix};
pub use error::KeyError;
pub use header::{HEADER_LEN, IndexId, KeyKind, MAX_KEY_LEN, VERSION, check_len};
pub use range::KeyRange;
pub use value::{Direction, MAX_ENUM_DEPTH, Value};
