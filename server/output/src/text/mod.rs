//! The text formats, and the one spelling of values that they share.

mod csv;
mod jsonl;
mod scalar;
pub(crate) mod spell;
mod table;
mod time;

pub(crate) use csv::Csv;
pub(crate) use jsonl::Jsonl;
pub(crate) use scalar::Scalar;
pub(crate) use table::Table;
