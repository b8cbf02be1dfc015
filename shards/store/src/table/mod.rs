//! Tables: named lists of immutable Parquet parts, versioned by the same log as records.
//!
//! A writer stores its parts first, with a [`PartWriter`] or [`put_part`](crate::Uncommitted::put_part), and then
//! commits a [`TableChange`]. That one commit holds both the new list of parts and their lineage.

mod catalog;
mod change;
mod file;
pub(crate) mod ranges;
pub(crate) mod schema;
mod writer;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
pub(crate) use catalog::Tables;
pub use change::{Mode, PartSource, TableChange};
pub use file::BLOCK_BYTES;
pub use ranges::Bounds;
pub use schema::{SAME_AS, fit_batch, storable_schema};
pub use writer::PartWriter;

pub use crate::format::Part;
use crate::{Logseq, Result, Snapshot, StoreError};

/// A table as it was at one snapshot.
#[derive(Clone, Debug)]
pub struct Table {
    /// Its name.
    pub name: String,
    /// The table's columns. A part's file may omit a column that has a single value in the part, or that is marked
    /// [`SAME_AS`] because it is computed from another column.
    pub schema: SchemaRef,
    /// The table's parts, sorted by number.
    pub parts: Vec<Arc<Part>>,
    expired_before: Logseq,
}

impl Table {
    /// A table with no parts.
    pub fn empty(name: &str, schema: SchemaRef) -> Self {
        Self { name: name.to_owned(), schema, parts: Vec::new(), expired_before: Logseq(0) }
    }

    /// Returns the id of a part's artifact. The hash of this id decides which shard the part belongs to.
    pub fn part_id(&self, part: &Part) -> String {
        part_id(&self.name, part.number)
    }

    /// Fails if a part that a query needs has expired.
    pub fn check_kept(&self, part: &Part) -> Result<()> {
        match part.is_expired(self.expired_before.0) {
            true => Err(StoreError::NotFound(format!(
                "`{}` was given up by `expire --before {}`",
                self.part_id(part),
                self.expired_before
            ))),
            false => Ok(()),
        }
    }
}

/// The id of the artifact of a table's part.
pub fn part_id(table: &str, number: u64) -> String {
    format!("part:{table}:{number}")
}

impl Snapshot {
    /// The table of exactly this name, if there is one.
    pub fn table(&self, name: &str) -> Option<Table> {
        let (schema, parts) = self.manifest.tables.at(name, self.logseq())?;
        Some(Table { name: name.to_owned(), schema, parts, expired_before: self.manifest.oldest_whole() })
    }

    /// Every table, sorted by name.
    pub fn tables(&self) -> impl Iterator<Item = Table> {
        self.manifest.tables.names().filter_map(|name| self.table(name))
    }
}
