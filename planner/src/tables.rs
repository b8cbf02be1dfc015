//! Finding tables by name, and writing rows into them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use backsight_store::table::{Mode, PartWriter, Source, Table, TableChange, built_in, fit_batch, storable_schema};
use backsight_store::{Logseq, Snapshot, Store};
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
pub struct Ingest {
    store: Store,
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
        check_writable(name)?;
        let existing = named(&store.latest().await?, name);
        let kept = existing
            .as_ref()
            .filter(|_| matches!(mode, Mode::Append | Mode::CreateOrAppend))
            .map(|table| Arc::clone(&table.schema));
        let schema = kept.clone().unwrap_or_else(|| Arc::new(Schema::empty()));
        let mut change = TableChange::begin(store, existing.as_ref().map_or(name, |table| &table.name), mode, schema)?;
        change.check_mode(existing.as_ref().map(|table| &table.schema))?;
        message.clone_into(&mut change.message);
        Ok(Self {
            store: store.clone(),
            change,
            writer: kept.map(|schema| PartWriter::new(store, schema)),
            attributed: 0,
            rows: 0,
        })
    }

    /// Adds rows from `source`, in which `place` names a row. The first, even if there are none, give a new table its
    /// columns.
    pub async fn write(&mut self, batch: &RecordBatch, source: &str, place: impl Fn(usize) -> String) -> Result<()> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => {
                self.change.schema =
                    storable_schema(&batch.schema()).map_err(|error| QueryError::from(error).at(source))?;
                none.insert(PartWriter::new(&self.store, Arc::clone(&self.change.schema)))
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

    /// Commits if `written` is a success, and otherwise removes what was stored and hands that error back.
    pub async fn finish<E>(mut self, written: Result<(), E>) -> Result<Result<Ingested, E>> {
        if let Err(error) = written {
            if let Some(writer) = self.writer {
                writer.discard().await;
            }
            return Ok(Err(error));
        }
        match &mut self.writer {
            Some(writer) => self.change.parts = writer.finish().await?,
            None if self.change.mode == Mode::Drop => {}
            None => refuse!("the input is empty, so nothing gives the columns of `{}`", self.change.table),
        }
        let parts = self.change.parts.len() as u64;
        Ok(Ok(Ingested { logseq: self.store.change_table(self.change).await?, rows: self.rows, parts }))
    }
}
