//! Finds the tables that a statement names, at the query's snapshot or an earlier one.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use backsight_proto::Without;
use backsight_runtime::{QueryError, Resources, Result, refuse};
use backsight_store::{Logseq, Snapshot};
use datafusion::catalog::TableProvider;
use datafusion::common::{ScalarValue, TableReference};
use tokio::runtime::Handle;

use super::tables::{Relation, listings};
use super::{CATALOG, INDEXES, PUBLIC};

#[derive(Debug)]
pub(super) struct Relations {
    pub resources: Arc<Resources>,
    pub snapshot: Snapshot,
    pub without: Option<Without>,
    /// Whether the statement's parameters have no values yet.
    pub is_describing: bool,
    pub warnings: Vec<String>,
    /// Everything that the statement scans.
    pub read: Vec<Arc<dyn TableProvider>>,
}

/// Blocks on an asynchronous call to the store. The binder is synchronous, since it seldom needs such a call.
fn wait<T>(answer: impl Future<Output = T>) -> T {
    tokio::task::block_in_place(|| Handle::current().block_on(answer))
}

/// An argument of a table function: its name if it was given one, and its value.
pub(super) type Argument = (Option<String>, ScalarValue);

impl Relations {
    pub(super) fn named(&self, name: &TableReference, snapshot: &Snapshot) -> Result<Arc<dyn TableProvider>> {
        let unknown = || QueryError::NotFound(format!("there is no table `{name}`; SHOW TABLES lists them"));
        let schema = name.schema().unwrap_or(PUBLIC);
        let table = name.table();
        if name.catalog().is_some_and(|catalog| catalog != CATALOG) {
            return Err(unknown());
        }
        if let Some(listing) = listings::named(schema, table, snapshot) {
            return Ok(listing);
        }
        let relation = match schema {
            PUBLIC => Relation::of_name(table, snapshot)?,
            INDEXES => Relation::of_index(table, snapshot)?,
            _ => return Err(unknown()),
        };
        Ok(relation.provider(&self.resources, self.without))
    }

    /// The time of the snapshot's commit, in microseconds since 1970.
    pub(super) fn commit_time(&self) -> Result<i64> {
        Ok(wait(self.snapshot.commit_time())?)
    }

    /// The snapshot at a logseq or a time. It is never later than the query's snapshot.
    pub(super) fn snapshot_of(&mut self, value: &ScalarValue) -> Result<Snapshot> {
        if value.is_null() && self.is_describing {
            return Ok(self.snapshot.clone());
        }
        let wanted = if value.data_type().is_integer() {
            DataType::UInt64
        } else {
            DataType::Timestamp(TimeUnit::Microsecond, None)
        };
        match value.cast_to(&wanted).ok().filter(|_| value.data_type().is_integer() || !value.data_type().is_numeric())
        {
            Some(ScalarValue::UInt64(Some(logseq))) => Ok(self.snapshot.at(Logseq(logseq))?),
            Some(ScalarValue::TimestampMicrosecond(Some(micros), _)) => {
                self.warnings.extend(self.snapshot.clock_warning());
                Ok(wait(self.snapshot.at_time(micros))?)
            }
            _ => refuse!("a snapshot is a logseq or a time, not {value}"),
        }
    }
}
