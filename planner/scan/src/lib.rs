//! Reading the store for a query: which snapshot, which table, and then its rows.
//!
//! - [`snapshot`] finds the snapshot that a request refers to, and a [`Cursor`] says where its page starts.
//! - [`catalog`] finds a table by name.
//! - [`TableScan`] is the one reader of tables, for execution plans, SQL and jobs. It skips what its conditions rule out.
//! - [`records`] streams artifacts, edges and index entries.

pub mod catalog;
mod cursor;
mod part;
mod prune;
pub mod records;
pub mod snapshot;
mod table;

pub use cursor::Cursor;
pub use part::{PART_LOGSEQ, ROW};
pub use table::{Partition, TableScan, read_part};
