//! The task that builds the index files for one batch of oppsets. An oppset is all the rows of one date and symbol.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::datatypes::SchemaRef;
use backsight_oppset::{Batch, BatchRows, Day, Extras, Oppset, Orders, npz};
use backsight_store::job::{Output, Spill};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::columns::fit;
use super::scan::{BLOCK_ROWS, InputTable};
use crate::jobs::scheduler::Task;
use crate::jobs::workspace::Workspace;
use crate::{Error, Result, ipc};

#[derive(Serialize, Deserialize)]
pub(in crate::jobs) struct Build {
    /// The batch's number, from 1. With `None`, the task only validates its orders, and writes nothing.
    pub(super) number: Option<usize>,
    /// Sorted by day and `sym_id`.
    pub(super) oppsets: Vec<Oppset>,
    /// Where the batch's rows are in the sorted runs that the scan tasks stored, in input order.
    pub(super) rows: Vec<RowSlice>,
    pub(super) orders: BTreeMap<i32, Vec<OrderSlice>>,
    pub(super) shape: BatchShape,
}

/// What all the batches of a job have in common.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct BatchShape {
    /// The schemas of the temporary files that hold the sorted oppset rows (`rows`) and the sorted orders (`orders`),
    /// each as an Arrow IPC stream.
    pub rows: Vec<u8>,
    pub orders: Vec<u8>,
    /// The column to sort orders by (`order_by`), and the columns to copy to the output (`carried`). Each is an index
    /// into the orders' columns, counted from the first column after the standard ones.
    pub order_by: Option<usize>,
    pub carried: Vec<usize>,
    pub compress: bool,
}

/// The part of one sorted run that holds rows of this batch.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RowSlice {
    pub source: String,
    pub spill: Spill,
    /// For each oppset (the rows of one date and symbol): its day and `sym_id`, and the range of its rows in `spill`.
    pub spans: Vec<((i32, i32), Range<usize>)>,
}

/// The part of one sorted run that holds the orders of one day.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct OrderSlice {
    pub source: String,
    pub unit: String,
    pub spill: Spill,
    pub rows: Range<usize>,
}

#[derive(Default, Serialize, Deserialize)]
pub(in crate::jobs) struct BuiltBatch {
    pub(super) outputs: Vec<Output>,
    pub(super) missing: Vec<(i32, i64)>,
}

impl Task for Build {
    type Output = BuiltBatch;

    fn kind() -> String {
        format!("oppset build {}", backsight_oppset::VERSION)
    }

    fn run(&self, workspace: &Workspace) -> Result<BuiltBatch> {
        let schema = ipc::decode_schema(&self.shape.orders)?;
        let Some(number) = self.number else {
            return self
                .orders
                .keys()
                .try_for_each(|day| self.day(workspace, &schema, *day).map(drop))
                .map(|()| BuiltBatch::default());
        };
        let batch = Batch::index::<Error>(self.oppsets.clone(), self.gather(workspace)?, |day| {
            self.day(workspace, &schema, day)
        })?;

        let path = |file| format!("batches/batch_{number:04}/{file}");
        let mut outputs = vec![
            workspace.put_parquet(&path("batch_oppset_index.parquet"), [batch.oppset_frame()])?,
            workspace.put_parquet(&path("rows_with_index.parquet"), batch.row_frames())?,
        ];
        let carried = self
            .shape
            .carried
            .iter()
            .map(|at| schema.fields()[InputTable::Orders.spilled().len() + at].clone())
            .collect_vec();
        if !carried.is_empty() {
            outputs.push(workspace.put_parquet(
                &path("order_features.parquet"),
                batch.feature_frames(&carried)?.into_iter().map(Result::<_>::Ok),
            )?);
        }
        // To lower peak memory, free the rows before building the archive, and free the arrays before storing the
        // archive.
        let (arrays, missing) = batch.into_arrays();
        let archive = npz::write(&arrays, self.shape.compress)?;
        drop(arrays);
        outputs.insert(2, workspace.put_file(&path("index_arrays.npz"), archive)?);
        Ok(BuiltBatch { outputs, missing })
    }
}

impl Build {
    fn gather(&self, workspace: &Workspace) -> Result<BatchRows> {
        let schema = ipc::decode_schema(&self.shape.rows)?;
        let mut blocks = Vec::new();
        let mut spans = Vec::new();
        for share in &self.rows {
            for (oppset, rows) in &share.spans {
                spans.extend(by_block(rows).map(|(block, rows)| (*oppset, (blocks.len() + block, rows))));
            }
            for block in workspace.read_spill(&share.spill)? {
                blocks.push(fit(&block, InputTable::Oppsets, &schema, &share.source)?);
            }
        }
        // The sort is stable, so an oppset's rows stay in the order of the input.
        spans.sort_by_key(|(oppset, _)| *oppset);
        Ok(BatchRows { schema, blocks, spans: spans.into_iter().map(|(_, span)| span).collect() })
    }

    fn day(&self, workspace: &Workspace, schema: &SchemaRef, day: i32) -> Result<Day> {
        let mut pieces = Vec::new();
        for share in self.orders.get(&day).into_iter().flatten() {
            for (block, (_, rows)) in workspace.read_spill(&share.spill)?.iter().zip(by_block(&share.rows)) {
                let rows = fit(&block.slice(rows.start, rows.len()), InputTable::Orders, schema, &share.source)?;
                pieces.push(Orders { place: format!("{}, {}", share.source, share.unit), rows });
            }
        }
        Ok(Day::new(
            day,
            schema,
            pieces,
            &Extras { order_by: self.shape.order_by, carried: self.shape.carried.clone() },
        )?)
    }
}

/// Splits a range of rows at every multiple of `BLOCK_ROWS`. Yields the index of each block that the range overlaps,
/// with the overlapping rows counted from the start of that block.
fn by_block(rows: &Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (rows.start / BLOCK_ROWS..rows.end.div_ceil(BLOCK_ROWS)).map(|block| {
        let start = block * BLOCK_ROWS;
        (block, rows.start.max(start) - start..rows.end.min(start + BLOCK_ROWS) - start)
    })
}
