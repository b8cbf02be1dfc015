//! Sorts some rows of an input by their oppset or their day, keeping the order of equal ones.

use arrow::array::{AsArray, RecordBatch, StringArray, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::Date32Type;
use foldhash::HashMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::Result;

/// What names an oppset. Its order is that of global ids.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    /// Days since 1970.
    pub day: i32,
    /// The symbol.
    pub sym: String,
}

/// Rows in groups.
#[derive(Debug)]
pub struct Run<K> {
    /// Each group's key and count of rows, by key.
    pub groups: Vec<(K, u32)>,
    /// The rows, without the columns of the key.
    pub rows: RecordBatch,
}

/// Sorts batches whose first columns are a `Date32` and a `Utf8`, neither with nulls. There must be a batch.
pub fn sort_rows(batches: &[RecordBatch]) -> Result<Run<Key>> {
    let (mut groups, mut by_packed) = (Groups::for_rows(batches), HashMap::<u128, u32>::default());
    for batch in batches {
        let syms = batch.column(1).as_string::<i32>();
        for (row, day) in days(batch).enumerate() {
            let packed = packed(day, syms, row);
            let group = packed.and_then(|packed| by_packed.get(&packed).copied()).unwrap_or_else(|| {
                let group = groups.number((day, syms.value(row)));
                by_packed.extend(packed.map(|packed| (packed, group)));
                group
            });
            groups.add_row(group);
        }
    }
    let Run { groups, rows } = groups.sort(batches, 2)?;
    Ok(Run {
        groups: groups.into_iter().map(|((day, sym), rows)| (Key { day, sym: sym.to_owned() }, rows)).collect(),
        rows,
    })
}

/// Sorts batches whose first column is a `Date32` with no nulls. There must be a batch.
pub fn sort_orders(batches: &[RecordBatch]) -> Result<Run<i32>> {
    let mut groups = Groups::for_rows(batches);
    for batch in batches {
        for days in batch.column(0).as_primitive::<Date32Type>().values().chunk_by(i32::eq) {
            let group = groups.number(days[0]);
            days.iter().for_each(|_| groups.add_row(group));
        }
    }
    groups.sort(batches, 1)
}

/// A day and a short sym as one integer, which is hashed and compared with no branch on the sym's length.
#[inline]
fn packed(day: i32, syms: &StringArray, row: usize) -> Option<u128> {
    const SYM_BYTES: usize = 11;

    let length = Some(syms.value_length(row) as usize).filter(|length| *length <= SYM_BYTES)?;
    let bytes = syms.value_data()[syms.value_offsets()[row] as usize..].first_chunk()?;
    let sym = u128::from_le_bytes(*bytes) & ((1 << (8 * length)) - 1);
    Some(sym << 40 | (length as u128) << 32 | u128::from(day.cast_unsigned()))
}

fn days(batch: &RecordBatch) -> impl Iterator<Item = i32> {
    batch.column(0).as_primitive::<Date32Type>().values().iter().copied()
}

/// The keys of some rows, numbered as they come.
struct Groups<K> {
    numbers: HashMap<K, u32>,
    /// Each key, and its count of rows.
    groups: Vec<(K, u32)>,
    group_of: Vec<u32>,
}

impl<K: Copy + Ord + std::hash::Hash> Groups<K> {
    fn for_rows(batches: &[RecordBatch]) -> Self {
        let group_of = Vec::with_capacity(batches.iter().map(RecordBatch::num_rows).sum());
        Self { numbers: HashMap::default(), groups: Vec::new(), group_of }
    }

    fn number(&mut self, key: K) -> u32 {
        *self.numbers.entry(key).or_insert_with(|| {
            self.groups.push((key, 0));
            self.groups.len() as u32 - 1
        })
    }

    #[inline]
    fn add_row(&mut self, group: u32) {
        self.groups[group as usize].1 += 1;
        self.group_of.push(group);
    }

    /// A counting sort, since there are few keys for the rows.
    fn sort(self, batches: &[RecordBatch], key_columns: usize) -> Result<Run<K>> {
        let Self { numbers, mut groups, group_of } = self;
        let kept = (key_columns..batches[0].num_columns()).collect_vec();
        let batches: Vec<_> = batches.iter().map(|batch| batch.project(&kept)).try_collect()?;
        let rows = concat_batches(batches[0].schema_ref(), &batches)?;
        if kept.is_empty() {
            groups.sort_unstable();
        }
        if kept.is_empty() || (groups.is_sorted() && group_of.is_sorted()) {
            return Ok(Run { groups, rows });
        }
        let (mut next, mut start) = (vec![0; groups.len()], 0);
        groups.sort_unstable();
        for (key, rows) in &groups {
            next[numbers[key] as usize] = start;
            start += *rows as usize;
        }
        let mut order = vec![0; group_of.len()];
        for (row, group) in (0..).zip(group_of) {
            order[next[group as usize]] = row;
            next[group as usize] += 1;
        }
        Ok(Run { groups, rows: take_record_batch(&rows, &UInt32Array::from(order))? })
    }
}
