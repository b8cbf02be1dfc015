//! Sorts some rows of an input by their oppset or their day, keeping the order of equal ones.

use arrow::array::{AsArray, RecordBatch, UInt32Array};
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
    let keys = batches.iter().flat_map(|batch| {
        let syms = batch.column(1).as_string::<i32>();
        days(batch).enumerate().map(|(row, day)| (day, syms.value(row)))
    });
    let Run { groups, rows } = sort(batches, 2, keys)?;
    Ok(Run {
        groups: groups.into_iter().map(|((day, sym), rows)| (Key { day, sym: sym.to_owned() }, rows)).collect(),
        rows,
    })
}

/// Sorts batches whose first column is a `Date32` with no nulls. There must be a batch.
pub fn sort_orders(batches: &[RecordBatch]) -> Result<Run<i32>> {
    sort(batches, 1, batches.iter().flat_map(days))
}

fn days(batch: &RecordBatch) -> impl Iterator<Item = i32> {
    batch.column(0).as_primitive::<Date32Type>().values().iter().copied()
}

/// A counting sort, since there are few keys for the rows.
fn sort<K: Copy + Ord + std::hash::Hash>(
    batches: &[RecordBatch],
    key_columns: usize,
    keys: impl Iterator<Item = K>,
) -> Result<Run<K>> {
    let (mut numbers, mut groups) = (HashMap::<K, u32>::default(), Vec::<(K, u32)>::new());
    let mut group_of = Vec::with_capacity(batches.iter().map(RecordBatch::num_rows).sum());
    keys.for_each(|key| {
        let group = *numbers.entry(key).or_insert_with(|| {
            groups.push((key, 0));
            groups.len() as u32 - 1
        });
        groups[group as usize].1 += 1;
        group_of.push(group);
    });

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
