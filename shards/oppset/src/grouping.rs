//! Groups one chunk of an input by oppset, or by day for orders. Within a group, rows keep their order.

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::compute::{concat_batches, interleave_record_batch};
use arrow::datatypes::Date32Type;
use foldhash::HashMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::Result;

/// Identifies an oppset. Global ids are assigned in the sort order of these keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    /// Days since 1970.
    pub day: i32,
    /// The symbol.
    pub sym: String,
}

/// Collects rows and groups them by key. Each distinct key is stored once, and the key columns are dropped.
#[derive(Default)]
pub struct RowGrouper {
    /// Maps a day, and then a symbol, to the index of that key in `groups`.
    numbers: HashMap<i32, HashMap<String, u32>>,
    /// A faster cache of `numbers`, for the keys that [`packed`] can encode.
    by_packed: HashMap<u128, u32>,
    /// Each distinct key (a day and a symbol) and its row count, in order of first appearance.
    groups: Vec<(Key, u32)>,
    /// Each input batch, with the index in `groups` of each row's key.
    batches: Vec<(RecordBatch, Vec<u32>)>,
}

impl RowGrouper {
    /// Adds rows of oppsets, whose first columns are a `Date32` and a `Utf8`, neither with nulls.
    pub fn push_rows(&mut self, batch: &RecordBatch) -> Result<()> {
        let syms = batch.column(1).as_string::<i32>();
        let number = |(row, &day): (usize, &i32)| {
            let packed = packed(day, syms, row);
            packed.and_then(|packed| self.by_packed.get(&packed).copied()).unwrap_or_else(|| {
                let number = self.number(day, syms.value(row));
                self.by_packed.extend(packed.map(|packed| (packed, number)));
                number
            })
        };
        let numbers = days(batch).iter().enumerate().map(number).collect();
        self.push(batch, 2, numbers)
    }

    /// Adds rows of the Orders input, whose first column is a `Date32` with no nulls. Orders are grouped by day alone,
    /// so their keys have an empty `sym`.
    pub fn push_orders(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut numbers = Vec::with_capacity(batch.num_rows());
        for days in days(batch).chunk_by(i32::eq) {
            numbers.extend(std::iter::repeat_n(self.number(days[0], ""), days.len()));
        }
        self.push(batch, 1, numbers)
    }

    fn number(&mut self, day: i32, sym: &str) -> u32 {
        let of_day = self.numbers.entry(day).or_default();
        of_day.get(sym).copied().unwrap_or_else(|| {
            self.groups.push((Key { day, sym: sym.to_owned() }, 0));
            *of_day.entry(sym.to_owned()).or_insert(self.groups.len() as u32 - 1)
        })
    }

    fn push(&mut self, batch: &RecordBatch, key_columns: usize, numbers: Vec<u32>) -> Result<()> {
        numbers.iter().for_each(|number| self.groups[*number as usize].1 += 1);
        self.batches.push((batch.project(&(key_columns..batch.num_columns()).collect_vec())?, numbers));
        Ok(())
    }

    /// Groups the rows with a counting sort, since there are far fewer keys than rows.
    pub fn finish(self) -> GroupedRows {
        let mut next = vec![0; self.groups.len()];
        let mut start = 0;
        let mut groups = self.groups.into_iter().zip(0..).collect_vec();
        groups.sort_unstable();
        for ((_, rows), number) in &groups {
            next[*number] = start;
            start += *rows as usize;
        }
        let mut order = vec![[0; 2]; start];
        for (batch, (_, numbers)) in (0..).zip(&self.batches) {
            for (row, number) in (0..).zip(numbers) {
                order[next[*number as usize]] = [batch, row];
                next[*number as usize] += 1;
            }
        }
        let groups = groups.into_iter().map(|(group, _)| group).collect();
        GroupedRows { groups, batches: self.batches.into_iter().map(|(batch, _)| batch).collect(), order }
    }
}

/// Rows sorted by key.
#[derive(Debug)]
pub struct GroupedRows {
    /// Each group's key and row count, sorted by key.
    pub groups: Vec<(Key, u32)>,
    batches: Vec<RecordBatch>,
    /// The rows in sorted order, each given as an index into `batches` and a row of that batch.
    order: Vec<[u32; 2]>,
}

impl GroupedRows {
    /// Returns the sorted rows, `rows` at a time, without the key columns. The input must have had at least one column
    /// besides the key columns.
    pub fn blocks(&self, rows: usize) -> impl Iterator<Item = Result<RecordBatch>> {
        let batches = self.batches.iter().collect_vec();
        self.order.chunks(rows).map(move |places| {
            let stretches = || places.chunk_by(|a, b| a[0] == b[0] && a[1] + 1 == b[1]);
            // If the block is at most two contiguous runs of input rows, copy the runs instead of gathering row by row.
            if stretches().nth(2).is_none() {
                let slice =
                    |places: &[[u32; 2]]| batches[places[0][0] as usize].slice(places[0][1] as usize, places.len());
                return Ok(concat_batches(batches[0].schema_ref(), &stretches().map(slice).collect_vec())?);
            }
            let places = places.iter().map(|&[batch, row]| (batch as usize, row as usize)).collect_vec();
            Ok(interleave_record_batch(&batches, &places)?)
        })
    }
}

fn days(batch: &RecordBatch) -> &[i32] {
    batch.column(0).as_primitive::<Date32Type>().values()
}

/// Packs a day and a short sym into one integer, which can be hashed and compared without branching on the sym's
/// length. Returns `None` if the sym is too long, or too near the end of its buffer for a 16-byte read.
#[inline]
fn packed(day: i32, syms: &StringArray, row: usize) -> Option<u128> {
    const SYM_BYTES: usize = 11;

    let length = Some(syms.value_length(row) as usize).filter(|length| *length <= SYM_BYTES)?;
    let bytes = syms.value_data()[syms.value_offsets()[row] as usize..].first_chunk()?;
    let sym = u128::from_le_bytes(*bytes) & ((1 << (8 * length)) - 1);
    Some(sym << 40 | (length as u128) << 32 | u128::from(day.cast_unsigned()))
}
