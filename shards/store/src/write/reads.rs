//! What a write has read, so that its commit can be refused if any of that has changed.
//!
//! This is optimistic concurrency control: a write that passes the check acts as if it had run alone, just before its
//! commit. Conflicts are detected for whole tables, not for single rows.

use crate::format::{Reads, Write};
use crate::log::Manifest;
use crate::{Logseq, Result, StoreError};

/// What a write read at one snapshot. As in SQL, table names match in any letter case.
#[derive(Clone, Debug)]
pub struct ReadSet {
    snapshot: Logseq,
    pub(super) reads: Reads,
}

impl ReadSet {
    /// An empty set, for a write that reads `snapshot`.
    pub fn new(snapshot: Logseq) -> Self {
        Self { snapshot, reads: Reads::default() }
    }

    /// Notes that the write read the rows of a table.
    pub fn add_rows(&mut self, table: &str) {
        add(&mut self.reads.tables, table);
    }

    /// Notes that the write depends on whether there is a table of this name, and on its columns.
    pub fn add_columns(&mut self, table: &str) {
        add(&mut self.reads.schemas, table);
    }

    /// Notes that the write read something that any commit may change, such as records or the log itself.
    pub fn add_everything(&mut self) {
        self.reads.everything = true;
    }

    /// Fails with [`StoreError::Conflict`] if a commit after the snapshot has changed what was read.
    pub(crate) fn check(&self, manifest: &Manifest) -> Result<()> {
        let then = self.snapshot;
        let now = manifest.logseq;
        let tables = &manifest.tables;
        if then == now {
            return Ok(());
        }
        if self.reads.everything {
            return Err(StoreError::Conflict(format!("commit {} has changed what this write read", then.next())));
        }
        for name in tables.names() {
            let has_changed = match (has(&self.reads.tables, name), has(&self.reads.schemas, name)) {
                (true, _) => tables.has_changed_since(name, then),
                (false, true) => tables.schema_at(name, then) != tables.schema_at(name, now),
                (false, false) => false,
            };
            if has_changed {
                return Err(StoreError::Conflict(format!("another commit has changed table `{name}`")));
            }
        }
        Ok(())
    }
}

impl Reads {
    /// Whether committing `write` could change anything in this set.
    pub(super) fn are_touched_by(&self, write: &Write) -> bool {
        let touches = |edit: &crate::format::TableEdit| {
            has(&self.tables, &edit.name) || (has(&self.schemas, &edit.name) && (edit.ends || edit.begins.is_some()))
        };
        self.everything || write.tables.iter().any(touches)
    }

    /// Checks whether the write whose read set is `other` could change anything in this set. A write always reads the
    /// columns of a table that it changes, so `other.schemas` includes every table that the write may change.
    pub(super) fn are_threatened_by(&self, other: &Self) -> bool {
        self.everything || other.schemas.iter().any(|name| has(&self.tables, name) || has(&self.schemas, name))
    }
}

fn has(names: &[String], table: &str) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(table))
}

fn add(names: &mut Vec<String>, table: &str) {
    if !has(names, table) {
        names.push(table.to_owned());
    }
}
