//! `CREATE TABLE`, `INSERT` and `DROP TABLE`: one commit each.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_functions::result_types;
use backsight_proto::leaf::Source as LeafSource;
use backsight_runtime::exec::Exec;
use backsight_runtime::{LeafExec, Result, refuse};
use backsight_scan::catalog::find_table;
use backsight_store::table::{Mode, PartSource, part_id};
use backsight_store::{Lease, Logseq, ReadSet, Snapshot};
use datafusion::common::TableReference;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use futures::TryStreamExt;
use serde_json::json;

use super::tables::leaf::SqlScan;
use super::{CATALOG, PUBLIC, Statement};
use crate::Ingest;

/// The most bytes of a statement's text that its commit message keeps.
const MESSAGE_BYTES: usize = 200;
/// The most bytes of a statement's text that its lineage record keeps.
const LINEAGE_BYTES: usize = 64 << 10;

/// The columns of the one row that a write returns: how many rows it added, and the logseq of its commit.
pub static OUTCOME: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(["count", "logseq"].map(|name| Field::new(name, DataType::Int64, true)).to_vec()))
});

/// A row with the columns of [`OUTCOME`].
pub fn outcome(rows: u64, logseq: Option<Logseq>) -> Result<RecordBatch> {
    let columns = [Some(rows), logseq.map(|logseq| logseq.0)]
        .map(|value| Arc::new(Int64Array::from(vec![value.map(u64::cast_signed)])) as _);
    Ok(RecordBatch::try_new(Arc::clone(&OUTCOME), columns.into())?)
}

/// What a statement does to a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Write {
    table: String,
    /// Whether the table is created, replaced, appended to or dropped.
    pub mode: Mode,
    /// Whether the statement has `IF EXISTS` or `IF NOT EXISTS`.
    is_conditional: bool,
}

impl Write {
    pub(super) fn new(table: &TableReference, mode: Mode, is_conditional: bool) -> Result<Self> {
        Ok(Self { table: own_name(table)?, mode, is_conditional })
    }

    /// Writes the rows of all `statements` in one commit. They are the same SQL text, bound to different parameter
    /// values.
    pub async fn run(
        &self,
        attempt: &mut Attempt,
        text: &str,
        statements: impl Iterator<Item = Result<Statement>>,
    ) -> Result<RecordBatch> {
        let store = attempt.newest.store().clone();
        attempt.reads.add_columns(&self.table);
        if self.is_conditional && find_table(&attempt.newest, &self.table).is_ok() != (self.mode == Mode::Drop) {
            store.committer().make_durable().await?;
            let landed = store.committer().landed().await?;
            return landed.map_or_else(|| outcome(0, None), |landed| outcome(landed.rows, Some(landed.logseq)));
        }
        let message = &text[..text.floor_char_boundary(MESSAGE_BYTES)];
        let mut ingest = Ingest::begin_at(&attempt.newest, &self.table, self.mode, message)?;
        let mut inputs = BTreeSet::new();
        let mut snapshot = 0;
        for statement in statements.filter(|_| self.mode != Mode::Drop) {
            let statement = Arc::new(statement?);
            snapshot = statement.snapshot.logseq().0;
            if !attempt.is_pinned {
                statement.add_reads(&mut attempt.reads);
            }
            parts_read(&statement.physical().await?, &mut inputs)?;
            ingest
                .write(&RecordBatch::new_empty(Arc::clone(&statement.schema)), &self.table, |_| String::new())
                .await?;
            let mut batches = statement.rows_after(0);
            while let Some(batch) = batches.try_next().await? {
                ingest
                    .write(&result_types::conform(&batch, &statement.schema)?, &self.table, |_| self.table.clone())
                    .await?;
            }
        }
        let sql = &text[..text.floor_char_boundary(LINEAGE_BYTES)];
        let source = PartSource {
            id: format!("job:{}", store.unique_name()),
            of_type: "job",
            attrs: json!({"kind": "sql", "snapshot": snapshot, "sql": sql}).to_string(),
            edge: "produced",
            inputs: inputs.into_iter().collect(),
            ..PartSource::default()
        };
        ingest.end_source(source).await?;
        ingest.depend_on(attempt.reads.clone(), attempt.lease.take());
        let done = ingest.commit().await?;
        outcome(done.rows, Some(done.logseq))
    }
}

/// One attempt to run a statement that writes. A conflict with another commit leads to a new attempt.
pub struct Attempt {
    /// The newest snapshot when this attempt began. Its store handle carries the write's idempotency key.
    pub newest: Snapshot,
    /// Whether the caller named the snapshot to read. Reads of a named snapshot cannot conflict.
    pub is_pinned: bool,
    /// What this attempt has read so far.
    pub reads: ReadSet,
    /// A lease, which asks other writers to wait. It is held only if earlier attempts had conflicts.
    pub lease: Option<Lease>,
}

fn own_name(table: &TableReference) -> Result<String> {
    if table.catalog().is_some_and(|catalog| catalog != CATALOG)
        || table.schema().is_some_and(|schema| schema != PUBLIC)
    {
        refuse!("`{table}` cannot be written to: tables are in the schema `{PUBLIC}`");
    }
    Ok(table.table().to_owned())
}

/// Adds the ids of the parts that a plan scans.
fn parts_read(plan: &Exec, ids: &mut BTreeSet<String>) -> Result<()> {
    plan.apply(|node| {
        if let Some(LeafSource::Parts(parts)) =
            LeafExec::find::<SqlScan>(node).and_then(|scan| scan.message.source.as_ref())
        {
            ids.extend(parts.numbers.iter().map(|number| part_id(&parts.table, *number)));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}
