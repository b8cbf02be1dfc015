//! Reads and writes JSON as text. No tree of values is built, so no number is rounded to a float.

mod canonical;
mod members;
mod string;

pub use canonical::canonical_json;
pub(crate) use canonical::{descend, is_integer, repeated_key, sort_members, trim, write_canonical};
pub(crate) use members::{members, syntax_problem};
pub(crate) use string::{read_string, write_string};
