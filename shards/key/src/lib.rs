//! IndexKey v2: keys whose bytes sort as their values do.
//!
//! ```text
//! version | kind | index id | component | … | primary key
//! ```
//!
//! [`record`] writes and reads the keys of artifacts and edges. [`entry_key`] and [`Entry`] do so for the entries of an
//! index, and [`KeyRange`] turns a prefix and bounds into the run of keys to scan.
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
