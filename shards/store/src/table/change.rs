//! The commit that changes a table, with the lineage of its new parts.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use itertools::Itertools;
use serde_json::json;

use super::{Part, part_id, schema};
use crate::format::{TableEdit, Write};
use crate::log::Manifest;
use crate::write::{self, Lineage, PendingWrite, RebaseContext};
use crate::{Content, Lease, Logseq, ReadSet, Result, StoreError, Uncommitted};

/// The most bytes in a table's name.
const MAX_NAME_BYTES: usize = 255;

/// How a change treats an existing table of the same name, or the lack of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Create the table. It must not exist.
    Create,
    /// Append to the table. It must exist, with the same schema.
    Append,
    /// Create the table if it does not exist, and otherwise append.
    CreateOrAppend,
    /// Drop the table if it exists, and create a new one.
    Replace,
    /// Drop the table. It must exist.
    Drop,
}

impl Mode {
    /// Whether the new parts join the existing table, if there is one, and so must have its columns.
    pub fn appends(self) -> bool {
        match self {
            Self::Append | Self::CreateOrAppend => true,
            Self::Create | Self::Replace | Self::Drop => false,
        }
    }

    /// Whether this mode drops the existing table, if there is one.
    fn ends_table(self) -> bool {
        match self {
            Self::Replace | Self::Drop => true,
            Self::Create | Self::Append | Self::CreateOrAppend => false,
        }
    }
}

/// An artifact that new parts came from: a file, a slice or a job.
#[derive(Clone, Debug, Default)]
pub struct PartSource {
    /// Its id, which starts with `sha256:`, `slice:` or `job:`.
    pub id: String,
    /// The type name of the source's artifact.
    pub of_type: &'static str,
    /// The attrs of the source's artifact: a JSON object in canonical form, or empty.
    pub attrs: String,
    /// The source's bytes, if they were stored.
    pub content: Option<Content>,
    /// The type of the lineage edges between the source and its parts.
    pub edge: &'static str,
    /// The role of the lineage edges between the source and its parts.
    pub role: String,
    /// The parts that came from this source, as positions in [`TableChange::parts`].
    pub parts: Vec<usize>,
    /// The ids of this source's inputs. Each gets an `input_of` edge to the source.
    pub inputs: Vec<String>,
}

/// One commit's change to one table.
#[derive(Clone, Debug)]
pub struct TableChange {
    /// The table's name.
    pub table: String,
    /// How to treat an existing table of that name.
    pub mode: Mode,
    /// The columns of the new parts.
    pub schema: SchemaRef,
    /// Parts to add, as they were stored.
    pub parts: Vec<Part>,
    /// The numbers of parts that an append removes in the same commit. The change is refused if any of those parts has
    /// already been removed.
    pub remove: Vec<u64>,
    /// A precondition: a label prefix, and the ascending numbers of the parts whose labels the writer expects to have
    /// that prefix. The change is refused if the table's actual parts with that prefix differ. This keeps a writer that
    /// maintains a group of parts from acting on a stale view.
    pub expect: Option<(String, Vec<u64>)>,
    /// Where the new parts came from.
    pub sources: Vec<PartSource>,
    /// The commit message.
    pub message: String,
    /// What the new rows were computed from. The change is refused if a later commit has changed any of that.
    pub reads: Option<ReadSet>,
    /// The lease that the writer took for this change, if any. The commit releases the lease.
    pub lease: Option<Lease>,
}

impl TableChange {
    /// A change with no parts yet. Fails if `table` is not a valid table name.
    pub fn begin(table: &str, mode: Mode, schema: SchemaRef) -> Result<Self> {
        if table.is_empty() || table.len() > MAX_NAME_BYTES || table.contains(char::is_control) {
            return Err(StoreError::Refused(format!(
                "a table's name has 1 to {MAX_NAME_BYTES} bytes, and no control characters"
            )));
        }
        let parts = Vec::new();
        let remove = Vec::new();
        let sources = Vec::new();
        Ok(Self {
            table: table.to_owned(),
            mode,
            schema,
            parts,
            remove,
            expect: None,
            sources,
            message: String::new(),
            reads: None,
            lease: None,
        })
    }

    /// Fails unless the mode is compatible with `existing`, the schema of the current table if there is one.
    pub fn check_mode(&self, existing: Option<&SchemaRef>) -> Result<()> {
        let name = &self.table;
        match (self.mode, existing) {
            (Mode::Create, Some(_)) => {
                Err(StoreError::Exists(format!("there is already a table `{name}`; append to it or replace it")))
            }
            (Mode::Append | Mode::Drop, None) => Err(StoreError::NotFound(format!("there is no table `{name}`"))),
            (mode, Some(schema)) if mode.appends() && *schema != self.schema => Err(StoreError::Conflict(format!(
                "table `{name}` was given other columns while these rows were being written"
            ))),
            (Mode::Create | Mode::Append | Mode::CreateOrAppend | Mode::Replace | Mode::Drop, _) => Ok(()),
        }
    }

    /// Commits the change. Its parts and contents are in `files`, and are removed if the commit fails.
    #[tracing::instrument(name = "change_table", skip_all, fields(table = self.table, parts = self.parts.len()))]
    pub async fn commit(self, files: &Uncommitted) -> Result<Logseq> {
        write::commit(files, self).await
    }
}

impl PendingWrite for TableChange {
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
        self.reads.iter().try_for_each(|reads| reads.check(context.manifest))?;
        let mut lineage = Lineage::new(context, &self.message)?;
        let tables = vec![self.edit(context.manifest, &mut lineage)?];
        let ends_lease = self.lease.as_ref().map(Lease::id).unwrap_or_default().to_owned();
        Ok(Write { tables, ends_lease, ..lineage.rebase(context)? })
    }

    fn frees_space(&self) -> bool {
        self.mode == Mode::Drop
    }
}

impl TableChange {
    /// The edit that this change makes to the table as of `manifest`. Adds the change's lineage records to `lineage`.
    pub(crate) fn edit(&self, manifest: &Manifest, lineage: &mut Lineage) -> Result<TableEdit> {
        let (schema, parts) = manifest.tables.at(&self.table, manifest.logseq).unzip();
        self.check_mode(schema.as_ref())?;
        let is_alike = |name: &&str| {
            name.eq_ignore_ascii_case(&self.table) && manifest.tables.schema_at(name, manifest.logseq).is_some()
        };
        if let Some(other) = schema.is_none().then(|| manifest.tables.names().find(is_alike)).flatten() {
            return Err(StoreError::Exists(format!(
                "there is a table `{other}`, and SQL could not tell `{}` from it",
                self.table
            )));
        }
        let is_stale = self.expect.as_ref().is_some_and(|(prefix, numbers)| {
            let group = parts.iter().flatten().filter(|part| part.label.starts_with(prefix));
            !group.map(|part| &part.number).eq(numbers)
        });
        let ends = self.mode.ends_table();
        let remove = BTreeSet::from_iter(self.remove.iter().copied());
        let (removed, kept): (Vec<_>, Vec<_>) =
            parts.into_iter().flatten().partition(|part| ends || remove.contains(&part.number));
        let labels = kept.iter().map(Arc::as_ref).chain(&self.parts).map(|part| &part.label);
        if is_stale || removed.len() < remove.len() || !labels.filter(|label| !label.is_empty()).all_unique() {
            return Err(StoreError::Conflict(format!("another writer has changed the same parts of `{}`", self.table)));
        }

        let numbers = manifest.tables.next_number(&self.table)..;
        let edit = TableEdit {
            name: self.table.clone(),
            ends,
            begins: (self.mode == Mode::Replace || schema.is_none())
                .then(|| schema::encode(&self.schema))
                .transpose()?,
            added: numbers.zip(&self.parts).map(|(number, part)| Part { number, ..part.clone() }).collect(),
            removed: remove.into_iter().collect(),
        };
        self.describe(lineage, &edit.added, &removed, &kept)?;
        Ok(edit)
    }

    fn describe(&self, lineage: &mut Lineage, added: &[Part], removed: &[Arc<Part>], kept: &[Arc<Part>]) -> Result<()> {
        let table = format!("table:{}", self.table);
        let id = |part: &Part| part_id(&self.table, part.number);
        let rows: u64 = kept.iter().map(Arc::as_ref).chain(added).map(|part| part.rows).sum();
        let attrs = json!({"parts": kept.len() + added.len(), "rows": rows}).to_string();
        lineage.artifact(&table, "table", Some(attrs.as_str()).filter(|_| self.mode != Mode::Drop), None)?;
        for part in removed {
            lineage.edge([&id(part), "part_of", &table], "", true)?;
        }
        for part in added {
            let attrs = json!({"bytes": part.bytes, "rows": part.rows, "sha256": part.sha256}).to_string();
            lineage.artifact(&id(part), "part", Some(&attrs), None)?;
            lineage.edge([&id(part), "part_of", &table], "", false)?;
        }
        for source in &self.sources {
            lineage.artifact(&source.id, source.of_type, Some(&source.attrs), source.content.as_ref())?;
            source.inputs.iter().try_for_each(|input| lineage.edge([input, "input_of", &source.id], "", false))?;
            for part in source.parts.iter().filter_map(|at| added.get(*at)) {
                lineage.edge([&source.id, source.edge, &id(part)], &source.role, false)?;
            }
        }
        Ok(())
    }
}
