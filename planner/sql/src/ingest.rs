//! Writes rows into a table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use backsight_runtime::{QueryError, Result, refuse};
use backsight_scan::catalog::{check_writable, named};
use backsight_store::table::{Mode, PartSource, PartWriter, TableChange, fit_batch, storable_schema};
use backsight_store::{ContentWriter, Lease, Logseq, ReadSet, Snapshot, Store, Uncommitted};

/// A write in progress, which adds rows to a table in one commit. `import`, Flight SQL's ingest and SQL's writes all go
/// through it.
///
/// If it is dropped without committing, the files that it has stored are removed.
pub struct Ingest {
    files: Uncommitted,
    change: TableChange,
    /// Absent until the first rows give a new table its columns.
    writer: Option<PartWriter>,
    /// How many of the parts written so far have had their origin recorded by `end_source`.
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
    /// Begins a write. Anything that `mode` would refuse at the commit is refused here, so that no work is wasted.
    pub async fn begin(store: &Store, name: &str, mode: Mode, message: &str) -> Result<Self> {
        Self::begin_at(&store.latest().await?, name, mode, message)
    }

    /// Like [`begin`](Self::begin), for a caller that has just found the newest snapshot.
    pub(crate) fn begin_at(newest: &Snapshot, name: &str, mode: Mode, message: &str) -> Result<Self> {
        check_writable(name)?;
        let existing = named(newest, name);
        let kept = existing.as_ref().filter(|_| mode.appends()).map(|table| Arc::clone(&table.schema));
        let schema = kept.clone().unwrap_or_else(|| Arc::new(Schema::empty()));
        let mut change = TableChange::begin(existing.as_ref().map_or(name, |table| &table.name), mode, schema)?;
        change.check_mode(existing.as_ref().map(|table| &table.schema))?;
        message.clone_into(&mut change.message);
        let files = Uncommitted::new(newest.store());
        let writer = kept.map(|schema| PartWriter::new(&files, schema));
        Ok(Self { files, change, writer, attributed: 0, rows: 0 })
    }

    /// Makes the commit fail with a conflict if another commit has changed anything in `reads`.
    pub(crate) fn depend_on(&mut self, reads: ReadSet, lease: Option<Lease>) {
        self.change.reads = Some(reads);
        self.change.lease = lease;
    }

    /// A writer for the content of a [`PartSource`], such as a copy of an imported file.
    pub fn content(&self) -> ContentWriter {
        ContentWriter::new(&self.files)
    }

    /// Adds rows from `source`. `place` describes a row for an error message. The first batch, even an empty one, gives
    /// a new table its columns.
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

    /// Records `source` as the origin of the rows written since the previous call. Later rows start a new part.
    pub async fn end_source(&mut self, source: PartSource) -> Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let end = writer.end_part().await?;
        self.change
            .sources
            .push(PartSource { parts: (std::mem::replace(&mut self.attributed, end)..end).collect(), ..source });
        Ok(())
    }

    /// Finishes the last part, and commits the change.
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
