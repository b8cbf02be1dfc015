//! Finding tables by name, and writing rows into them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use backsight_store::table::{Mode, PartWriter, Source, Table, TableChange, built_in, fit_batch, storable_schema};
use backsight_store::{ContentWriter, Lease, Logseq, ReadSet, Snapshot, Store, Uncommitted};
use itertools::Itertools;

use crate::error::refuse;
use crate::{QueryError, Result};

/// The names of Backsight's own tables.
const RESERVED: [&str; 10] = [
    "artifacts",
    "edges",
    "artifact_versions",
    "edge_versions",
    "commits",
    "types",
    "jobs",
    "parts",
    "klines",
    "agg_failures",
];

/// The table of this name, or else the only one whose name differs from it in letter case alone. SQL folds an
/// unquoted name to lower case, and `import` does not.
fn named(snapshot: &Snapshot, name: &str) -> Option<Table> {
    let unwritten = || built_in::schema(name).map(|schema| Table::empty(name, schema));
    snapshot
        .table(name)
        .or_else(unwritten)
        .or_else(|| snapshot.tables().filter(|table| table.name.eq_ignore_ascii_case(name)).exactly_one().ok())
}

/// Every stored or built-in table, by name.
pub(crate) fn all(snapshot: &Snapshot) -> Vec<Table> {
    let built_in =
        RESERVED.iter().filter(|name| snapshot.table(name).is_none()).filter_map(|name| named(snapshot, name));
    snapshot.tables().chain(built_in).sorted_by(|a, b| a.name.cmp(&b.name)).collect()
}

/// The table that a query means by `name`.
pub fn find_table(snapshot: &Snapshot, name: &str) -> Result<Table> {
    named(snapshot, name)
        .ok_or_else(|| QueryError::NotFound(format!("there is no table `{name}` at snapshot {}", snapshot.logseq())))
}

/// Fails if `name` is that of one of Backsight's own tables.
pub fn check_writable(name: &str) -> Result<()> {
    if RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(name)) {
        refuse!("`{name}` is one of Backsight's own tables, and cannot be written to");
    }
    Ok(())
}

/// Rows on their way into a table, in one commit. `import`, Flight SQL's ingest and SQL's writes all go through it.
///
/// If it is dropped, what it has stored is removed.
pub struct Ingest {
    files: Uncommitted,
    change: TableChange,
    /// Absent until the first rows give a new table its columns.
    writer: Option<PartWriter>,
    /// How many parts earlier sources account for.
    attributed: usize,
    rows: u64,
}

/// What an [`Ingest`] committed.
#[derive(Clone, Copy, Debug)]
pub struct Ingested {
    /// The commit.
    pub logseq: Logseq,
    /// The rows that it added.
    pub rows: u64,
    /// The parts that it added.
    pub parts: u64,
}

impl Ingest {
    /// Refuses now what the mode would refuse at the commit, so that no work is wasted.
    pub async fn begin(store: &Store, name: &str, mode: Mode, message: &str) -> Result<Self> {
        Self::begin_at(&store.latest().await?, name, mode, message)
    }

    /// The same, for a caller that has just found the newest snapshot.
    pub(crate) fn begin_at(newest: &Snapshot, name: &str, mode: Mode, message: &str) -> Result<Self> {
        check_writable(name)?;
        let existing = named(newest, name);
        let kept = existing
            .as_ref()
            .filter(|_| matches!(mode, Mode::Append | Mode::CreateOrAppend))
            .map(|table| Arc::clone(&table.schema));
        let schema = kept.clone().unwrap_or_else(|| Arc::new(Schema::empty()));
        let mut change = TableChange::begin(existing.as_ref().map_or(name, |table| &table.name), mode, schema)?;
        change.check_mode(existing.as_ref().map(|table| &table.schema))?;
        message.clone_into(&mut change.message);
        let files = Uncommitted::new(newest.store());
        let writer = kept.map(|schema| PartWriter::new(&files, schema));
        Ok(Self { files, change, writer, attributed: 0, rows: 0 })
    }

    /// Makes the commit fail with a conflict if another has changed what the rows were computed from.
    pub(crate) fn depend_on(&mut self, reads: ReadSet, lease: Option<Lease>) {
        self.change.reads = Some(reads);
        self.change.lease = lease;
    }

    /// Begins the content of a [`Source`].
    pub fn content(&self) -> ContentWriter {
        ContentWriter::new(&self.files)
    }

    /// Adds rows from `source`, in which `place` names a row. The first, even if there are none, give a new table its
    /// columns.
    pub async fn write(&mut self, batch: &RecordBatch, source: &str, place: impl Fn(usize) -> String) -> Result<()> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => {
                self.change.schema =
                    storable_schema(&batch.schema()).map_err(|error| QueryError::from(error).at(source))?;
                none.insert(PartWriter::new(&self.files, Arc::clone(&self.change.schema)))
            }
        };
        self.rows += batch.num_rows() as u64;
        Ok(writer.write(fit_batch(batch, &self.change.schema, source, place)?).await?)
    }

    /// Says where the rows since the last source came from. They share no part with later rows.
    pub async fn end_source(&mut self, source: Source) -> Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let end = writer.end_part().await?;
        self.change
            .sources
            .push(Source { parts: (std::mem::replace(&mut self.attributed, end)..end).collect(), ..source });
        Ok(())
    }

    /// Commits.
    pub async fn commit(mut self) -> Result<Ingested> {
        match &mut self.writer {
            Some(writer) => self.change.parts = writer.finish().await?,
            None if self.change.mode == Mode::Drop => {}
            None => refuse!("the input is empty, so nothing gives the columns of `{}`", self.change.table),
        }
        let parts = self.change.parts.len() as u64;
        Ok(Ingested { logseq: self.change.commit(&self.files).await?, rows: self.rows, parts })
    }
}
