//! Interprets chunks as the puts and deletes of a load.
//!
//! A *load column* is a column with a meaning of its own, such as `id`, `from` or `type`; `names` lists them. Any other
//! column is an *attribute*, and goes into the record's `attrs`, which is a JSON object.
//!
//! For each chunk, `mapping` decides once which column means what, and `cells` wraps each column so that reading a cell
//! needs no cast. `fields` and `attrs` then apply the rules to one row, and `interpreter` walks the rows.

mod attrs;
mod cells;
mod content;
mod fields;
mod format;
mod interpreter;
mod mapping;
mod names;
mod options;
mod render;
mod row;
mod row_error;
mod values;

pub use content::content_files;
pub use interpreter::Interpreter;
pub use options::LoadOptions;
pub use row::{Identity, LoadRow, TypeRef};
