//! The text formats. They all write values in the same way, which `cell_text` defines.

pub(crate) mod cell_text;
mod csv;
mod jsonl;
mod scalar;
mod table;
mod time;

pub(crate) use csv::Csv;
pub(crate) use jsonl::Jsonl;
pub(crate) use scalar::Scalar;
pub(crate) use table::Table;
