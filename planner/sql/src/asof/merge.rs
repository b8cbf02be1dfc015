//! Merges the two sorted sides of an as-of join, one left batch at a time.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::compute::{filter_record_batch, interleave};
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, Rows, SortField};
use backsight_runtime::exec::{self, Batches};
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Spec;

/// The most right batches that one output batch may take rows from. This bounds memory when the left side has far fewer
/// rows than the right.
const MAX_HELD: usize = 16;

/// A batch, with its keys and its times as bytes that sort in the order of the join.
struct Encoded {
    batch: RecordBatch,
    keys: Option<Rows>,
    times: Rows,
}

impl Encoded {
    fn key(&self, row: usize) -> &[u8] {
        self.keys.as_ref().map_or(&[], |keys| keys.row(row).data())
    }

    fn place(&self, row: usize) -> (&[u8], &[u8]) {
        (self.key(row), self.times.row(row).data())
    }
}

struct Side {
    batches: SendableRecordBatchStream,
    /// The column positions of this side's join keys, followed by that of its time column.
    positions: Vec<usize>,
    keys: RowConverter,
    times: RowConverter,
    /// The batch that is being read, or `None` once this input has ended. `row` is the next row to read from it.
    current: Option<Arc<Encoded>>,
    row: usize,
}

impl Side {
    fn new(batches: SendableRecordBatchStream, spec: &Spec, side: usize) -> Result<Self> {
        let schema = batches.schema();
        let (positions, mut keys): (Vec<_>, Vec<_>) = spec
            .order(side)
            .into_iter()
            .map(|(at, options)| (at, SortField::new_with_options(schema.field(at).data_type().clone(), options)))
            .unzip();
        let times = RowConverter::new(Vec::from_iter(keys.pop()))?;
        Ok(Self { batches, positions, keys: RowConverter::new(keys)?, times, current: None, row: 0 })
    }

    /// Moves to the next batch that has rows.
    async fn advance(&mut self) -> Result<()> {
        self.current = None;
        self.row = 0;
        while let Some(batch) = self.batches.try_next().await? {
            if batch.num_rows() > 0 {
                let columns = self.positions.iter().map(|at| Arc::clone(batch.column(*at))).collect_vec();
                let (keys, times) = columns.split_at(columns.len() - 1);
                let keys = (!keys.is_empty()).then(|| self.keys.convert_columns(keys)).transpose()?;
                self.current = Some(Arc::new(Encoded { keys, times: self.times.convert_columns(times)?, batch }));
                break;
            }
        }
        Ok(())
    }
}

struct Merge {
    spec: Spec,
    schema: SchemaRef,
    left: Side,
    right: Side,
    is_started: bool,
    /// The last right row that the merge has advanced past. It matches the current left row if their keys are equal.
    candidate: Option<(Arc<Encoded>, usize)>,
}

pub(super) fn merge(
    spec: Spec,
    left: SendableRecordBatchStream,
    right: SendableRecordBatchStream,
    schema: SchemaRef,
) -> Result<Batches> {
    let left = Side::new(left, &spec, 0)?;
    let right = Side::new(right, &spec, 1)?;
    let merge = Merge { spec, schema, left, right, is_started: false, candidate: None };
    Ok(stream::try_unfold(merge, async |mut merge| Ok(merge.next().await?.map(|batch| (batch, merge)))).boxed())
}

impl Merge {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        // Poll both inputs together at first, so that both of their sorts start. All the partitions of an input are fed
        // by one repartitioning operator, which stalls if any of its outputs is left unread.
        if !std::mem::replace(&mut self.is_started, true) {
            futures::try_join!(self.left.advance(), self.right.advance())?;
        }
        let Some(left) = self.left.current.clone() else { return Ok(None) };
        let first = self.left.row;
        let mut held: Vec<Arc<Encoded>> = Vec::new();
        // The match of each left row, as a batch number and a row in that batch. Batch 0 is a single row of nulls, and
        // batch `n` is `held[n - 1]`.
        let mut matches = Vec::new();
        while self.left.row < left.batch.num_rows() && held.len() < MAX_HELD {
            while !self.pass_rows_before(left.place(self.left.row)) {
                self.right.advance().await?;
            }
            matches.push(match &self.candidate {
                Some((batch, row)) if batch.key(*row) == left.key(self.left.row) => {
                    if !held.last().is_some_and(|last| Arc::ptr_eq(last, batch)) {
                        held.push(Arc::clone(batch));
                    }
                    (held.len(), *row)
                }
                _ => (0, 0),
            });
            self.left.row += 1;
        }
        if self.left.row == left.batch.num_rows() {
            self.left.advance().await?;
        }
        self.joined(&left.batch.slice(first, matches.len()), &held, &matches).map(Some)
    }

    /// Advances past the right rows that sort before a left row at `place`, or equal to it unless the join is strict.
    /// The last of them becomes the candidate. Returns false if the right batch ran out, so that the next is needed.
    fn pass_rows_before(&mut self, place: (&[u8], &[u8])) -> bool {
        let Some(right) = &self.right.current else { return true };
        let rows = right.batch.num_rows();
        let is_before =
            |row: &usize| if self.spec.is_strict { right.place(*row) < place } else { right.place(*row) <= place };
        if let Some(last) = (self.right.row..rows).take_while(is_before).last() {
            self.candidate = Some((Arc::clone(right), last));
            self.right.row = last + 1;
        }
        self.right.row < rows
    }

    fn joined(&self, left: &RecordBatch, held: &[Arc<Encoded>], matches: &[(usize, usize)]) -> Result<RecordBatch> {
        let mut columns: Vec<ArrayRef> = left.columns().to_vec();
        for (at, field) in self.schema.fields()[left.num_columns()..].iter().enumerate() {
            let nulls = new_null_array(field.data_type(), 1);
            let sources = [&nulls].into_iter().chain(held.iter().map(|right| right.batch.column(at)));
            columns.push(interleave(&sources.map(AsRef::as_ref).collect::<Vec<&dyn Array>>(), matches)?);
        }
        let batch = exec::batch_of(&self.schema, columns, matches.len())?;
        if self.spec.is_outer {
            return Ok(batch);
        }
        let is_matched: BooleanArray = matches.iter().map(|(batch, _)| Some(*batch > 0)).collect();
        Ok(filter_record_batch(&batch, &is_matched)?)
    }
}
