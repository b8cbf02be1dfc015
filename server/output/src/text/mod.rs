//! The text formats. They all write values in the same way, which `cell_text` defines.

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
