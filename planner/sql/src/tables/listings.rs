//! Tables that describe the store: `commits`, `types`, `parts`, `jobs`, and `information_schema`.
//!
//! Each such *listing* is built when it is scanned. Its natural order sorts by all its columns from left to right, so
//! the columns that identify a row are placed first.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use backsight_functions::result_types;
use backsight_runtime::columns::{batch, numbers};
use backsight_runtime::exec::Exec;
use backsight_runtime::{QueryError, Result};
use backsight_scan::catalog;
use backsight_store::job::StoredJob;
use backsight_store::{Column, Commit, Logseq, Snapshot};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;

use super::{index, records, stored};
use crate::{CATALOG, INDEXES, INFORMATION_SCHEMA, PUBLIC};

/// Builds a listing's rows. Given `None`, builds an empty batch that shows the columns.
type BuildListing = fn(Option<&Snapshot>) -> Result<RecordBatch>;

const LISTINGS: [(&str, &str, BuildListing); 6] = [
    (PUBLIC, "jobs", |_| jobs(&[])),
    (PUBLIC, "commits", |_| commits(&[])),
    (PUBLIC, "types", types),
    (PUBLIC, "parts", parts),
    (INFORMATION_SCHEMA, "tables", table_names),
    (INFORMATION_SCHEMA, "columns", column_names),
];

/// A table, listing or index that SQL can select from by name.
#[derive(Clone, Debug)]
pub struct RelationInfo {
    /// `public`, `indexes` or `information_schema`.
    pub schema: &'static str,
    /// Its name in that schema.
    pub name: String,
    /// Its columns, as `SELECT *` returns them.
    pub columns: SchemaRef,
}

/// Everything that SQL can select from at a snapshot, by schema and name.
pub fn list_relations(snapshot: &Snapshot) -> Result<Vec<RelationInfo>> {
    let mut all = Vec::new();
    for (schema, name, make) in LISTINGS {
        all.push((schema, name.to_owned(), make(None)?.schema()));
    }
    all.extend(
        records::TABLES.map(|(name, family, versions)| (PUBLIC, name.to_owned(), records::columns(family, versions))),
    );
    all.extend(catalog::all(snapshot).iter().map(|table| (PUBLIC, table.name.clone(), stored::columns(table))));
    all.extend(snapshot.indexes().map(|index| (INDEXES, index.name.clone(), index::columns(index))));
    let listed = all.into_iter().map(|(schema, name, columns)| RelationInfo {
        schema,
        name,
        columns: result_types::schema(columns.fields()),
    });
    Ok(listed.sorted_by(|a, b| (a.schema, &a.name).cmp(&(b.schema, &b.name))).collect())
}

pub(crate) fn named(schema: &str, name: &str, snapshot: &Snapshot) -> Option<Arc<dyn TableProvider>> {
    let &(_, name, make) = LISTINGS.iter().find(|listing| (listing.0, listing.1) == (schema, name))?;
    Some(Arc::new(Listing { name, make, columns: make(None).ok()?.schema(), snapshot: snapshot.clone() }))
}

#[derive(Debug)]
pub(super) struct Listing {
    name: &'static str,
    make: BuildListing,
    columns: SchemaRef,
    pub snapshot: Snapshot,
}

#[async_trait]
impl TableProvider for Listing {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.columns)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Exec> {
        let batches = match self.name {
            "commits" => {
                self.snapshot
                    .commits(Logseq(0))
                    .map(|page| commits(&page.map_err(QueryError::from)?))
                    .try_collect()
                    .await?
            }
            "jobs" => vec![jobs(&self.snapshot.jobs("").await.map_err(QueryError::from)?)?],
            _ => vec![(self.make)(Some(&self.snapshot))?],
        };
        Ok(MemorySourceConfig::try_new_exec(&[batches], self.schema(), projection.cloned())?)
    }
}

fn texts<'a, T, S: AsRef<str>>(items: &'a [T], value: impl Fn(&'a T) -> S) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(items.iter().map(value)))
}

fn commits(commits: &[Commit]) -> Result<RecordBatch> {
    let times = TimestampMicrosecondArray::from_iter_values(commits.iter().map(|commit| commit.time_micros));
    Ok(batch([
        ("logseq", numbers(commits, |commit| commit.logseq.0)),
        ("committed_at", Arc::new(times.with_timezone("UTC"))),
        ("message", texts(commits, |commit| &commit.message)),
        ("artifacts", numbers(commits, |commit| commit.artifacts)),
        ("edges", numbers(commits, |commit| commit.edges)),
        ("tombstones", numbers(commits, |commit| commit.tombstones)),
    ])?)
}

fn jobs(jobs: &[StoredJob]) -> Result<RecordBatch> {
    let rows = batch([
        ("logseq", numbers(jobs, |job| job.logseq.0)),
        ("job_id", texts(jobs, |job| &job.id)),
        ("artifact_id", texts(jobs, |job| format!("job:{}", job.id))),
        ("kind", texts(jobs, StoredJob::kind)),
    ])?;
    let fields = rows.schema_ref().fields().iter().cloned().chain([Arc::new(Column::Attrs.field())]).collect_vec();
    let columns = rows.columns().iter().cloned().chain([texts(jobs, |job| &job.attrs)]).collect();
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}

fn types(snapshot: Option<&Snapshot>) -> Result<RecordBatch> {
    let types = snapshot.into_iter().flat_map(Snapshot::type_names).collect_vec();
    Ok(batch([
        ("type_tag", numbers(&types, |(_, tag, _)| tag.0.into())),
        ("type_name", texts(&types, |(name, ..)| name)),
        ("logseq", numbers(&types, |(.., logseq)| logseq.0)),
    ])?)
}

fn parts(snapshot: Option<&Snapshot>) -> Result<RecordBatch> {
    let tables = snapshot.into_iter().flat_map(Snapshot::tables).collect_vec();
    let parts = tables.iter().flat_map(|table| table.parts.iter().map(move |part| (table, part))).collect_vec();
    Ok(batch([
        ("table_name", texts(&parts, |(table, _)| &table.name)),
        ("part_number", numbers(&parts, |(_, part)| part.number)),
        ("artifact_id", texts(&parts, |(table, part)| table.part_id(part))),
        ("logseq", numbers(&parts, |(_, part)| part.added)),
        ("row_count", numbers(&parts, |(_, part)| part.rows)),
        ("byte_count", numbers(&parts, |(_, part)| part.bytes)),
        ("sha256", texts(&parts, |(_, part)| &part.sha256)),
    ])?)
}

fn table_names(snapshot: Option<&Snapshot>) -> Result<RecordBatch> {
    let tables = snapshot.map(list_relations).transpose()?.unwrap_or_default();
    Ok(batch([
        ("table_catalog", texts(&tables, |_| CATALOG)),
        ("table_schema", texts(&tables, |table| table.schema)),
        ("table_name", texts(&tables, |table| &table.name)),
        ("table_type", texts(&tables, |_| "TABLE")),
    ])?)
}

fn column_names(snapshot: Option<&Snapshot>) -> Result<RecordBatch> {
    let tables = snapshot.map(list_relations).transpose()?.unwrap_or_default();
    let columns = tables
        .iter()
        .flat_map(|table| (1..).zip(table.columns.fields()).map(move |(at, field)| (table, at, field)))
        .collect_vec();
    Ok(batch([
        ("table_catalog", texts(&columns, |_| CATALOG)),
        ("table_schema", texts(&columns, |(table, ..)| table.schema)),
        ("table_name", texts(&columns, |(table, ..)| &table.name)),
        ("ordinal_position", numbers(&columns, |(_, at, _)| *at)),
        ("column_name", texts(&columns, |(.., field)| field.name())),
        ("data_type", texts(&columns, |(.., field)| field.data_type().to_string())),
        ("is_nullable", texts(&columns, |_| "YES")),
    ])?)
}

#[test]
fn no_table_may_take_a_name_that_would_hide_it() {
    use backsight_klines::{FAILURES, KLINES};

    let listings = LISTINGS.into_iter().filter(|(schema, ..)| *schema == PUBLIC).map(|(_, name, _)| name);
    for name in listings.chain(records::TABLES.map(|(name, ..)| name)).chain([KLINES, FAILURES]) {
        assert!(catalog::check_writable(name).is_err(), "{name}");
    }
}
