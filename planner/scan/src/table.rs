//! Scans a table. A table's rows are stored in *parts*, each a Parquet file of one or more row groups.
//!
//! A scan has two steps, which may run on different nodes. [`TableScan::parts`] chooses the parts that may hold a wanted
//! row, and [`TableScan::read`] reads some of those.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use backsight_proto::Without;
use backsight_runtime::exec::Batches;
use backsight_runtime::memory::batch_size;
use backsight_runtime::{Result, StepRecorder};
use backsight_store::table::{Part, Table};
use backsight_store::{ShardId, Snapshot};
use datafusion::common::stats::Precision;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::logical_expr::Expr;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use crate::part::{PartReader, locate};
use crate::prune::Pruner;

/// A part with no more rows than this has one row group, so only one partition opens it.
const SMALL_ROWS: u64 = 128 << 10;

/// One of a scan's parallel streams. Row groups are assigned to streams round-robin, and each stream is in the table's
/// order.
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    /// Which stream, from 0.
    pub index: usize,
    /// How many parallel streams the scan has.
    pub count: usize,
}

impl Partition {
    /// The only stream of a scan that is not split. It reads every row group.
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    fn has(self, turn: usize) -> bool {
        turn % self.count == self.index
    }
}

/// Some columns of a table at one snapshot.
#[derive(Clone)]
pub struct TableScan {
    snapshot: Snapshot,
    reader: PartReader,
    /// A part number and a row number within that part. Only later rows are read.
    after: Option<(u64, u64)>,
}

impl TableScan {
    /// `columns` may list any of the table's columns, each in any type that it can be cast to. It may also list
    /// [`ROW`](crate::ROW), [`PART_LOGSEQ`](crate::PART_LOGSEQ), `logseq` and the position column.
    pub fn new(snapshot: &Snapshot, table: Arc<Table>, columns: SchemaRef, without: Option<Without>) -> Self {
        let store = snapshot.store().clone();
        let use_cache = !without.unwrap_or_default().cache;
        let reader = PartReader { store, table, columns, pruner: Pruner::default(), use_cache };
        Self { snapshot: snapshot.clone(), reader, after: None }
    }

    /// Skips the parts and row groups in which no row can meet the conditions, which are typed by `schema`.
    ///
    /// Rows that fail the conditions may still be returned, so the caller must filter too.
    pub fn pruned_by(mut self, conditions: &[Expr], schema: &SchemaRef) -> Self {
        self.reader.pruner = Pruner::new(conditions, schema);
        self
    }

    /// Makes the scan resume after the row whose sort key (the hidden position column) is `position`.
    pub fn starting_after(self, position: Option<&[u8]>) -> Self {
        Self { after: position.map(locate), ..self }
    }

    /// The table.
    pub fn table(&self) -> &Table {
        &self.reader.table
    }

    /// The shard that a part belongs to.
    pub fn shard_of(&self, part: &Part) -> ShardId {
        self.snapshot.shards().route(self.table().part_id(part).as_bytes())
    }

    /// The parts that pass `is_wanted` and may hold a wanted row.
    pub fn parts(&self, is_wanted: impl Fn(&Part) -> bool) -> Vec<Arc<Part>> {
        let first = self.after.map_or(0, |(number, _)| number);
        let parts = self.table().parts.iter().filter(|part| part.number >= first && is_wanted(part)).cloned();
        self.reader.pruner.parts(self.table(), &parts.collect_vec())
    }

    /// Statistics of `parts`, for the optimizer. The row count is exact unless `is_filtered`.
    pub fn statistics(&self, parts: &[Arc<Part>], is_filtered: bool) -> Statistics {
        let columns = &self.reader.columns;
        let rows = parts.iter().map(|part| part.rows as usize).sum::<usize>();
        let row_bytes: usize =
            columns.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(32)).sum();
        let mut statistics = Statistics::new_unknown(columns);
        statistics.num_rows = if is_filtered { Precision::Inexact(rows) } else { Precision::Exact(rows) };
        statistics.total_byte_size = Precision::Inexact(rows * row_bytes);
        for (field, column) in columns.fields().iter().zip(&mut statistics.column_statistics) {
            if let Some(bounds) = self.table().bounds(field.name(), parts).filter(|_| !field.data_type().is_string()) {
                column.min_value = extreme(&bounds.least, |a, b| if b < a { b } else { a });
                column.max_value = extreme(&bounds.greatest, |a, b| if b > a { b } else { a });
            }
        }
        statistics
    }

    /// Reads the row groups of `parts` that are assigned to `partition`. Several partitions may read from one part, but
    /// only one of them counts that part in the metrics.
    pub fn read(&self, parts: Vec<Arc<Part>>, partition: Partition, recorder: StepRecorder) -> Batches {
        let reader = Arc::new(self.reader.clone());
        let after = self.after;
        let is_opened = move |(turn, part): &(usize, Arc<Part>)| part.rows > SMALL_ROWS || partition.has(*turn);
        let read = move |(turn, part): (usize, Arc<Part>)| {
            recorder.work.add(u64::from(partition.has(turn)), 0, 0);
            let first_row = after.filter(|(number, _)| *number == part.number).map_or(0, |(_, row)| row + 1);
            let is_small = part.rows <= SMALL_ROWS;
            reader.read(part, first_row, move |group| is_small || partition.has(turn + group))
        };
        let batches = stream::iter(parts.into_iter().enumerate().filter(is_opened)).flat_map(read);
        batch_size::watch_scan(batches.err_into().boxed())
    }
}

/// Reads all the rows and columns of one part, bypassing the cache.
pub fn read_part(snapshot: &Snapshot, table: Table, part: Arc<Part>) -> BoxStream<'static, Result<RecordBatch>> {
    let columns = Arc::clone(&table.schema);
    let uncached = Some(Without { cache: true, ..Without::default() });
    TableScan::new(snapshot, Arc::new(table), columns, uncached)
        .read(vec![part], Partition::WHOLE, StepRecorder::unreported())
        .err_into()
        .boxed()
}

fn extreme(bounds: &dyn Array, choose: fn(ScalarValue, ScalarValue) -> ScalarValue) -> Precision<ScalarValue> {
    let values = (0..bounds.len()).filter_map(|at| ScalarValue::try_from_array(bounds, at).ok());
    values.filter(|bound| !bound.is_null()).reduce(choose).map_or(Precision::Absent, Precision::Inexact)
}
