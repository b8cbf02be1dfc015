//! The index of a whole dataset's oppsets, and the division of those oppsets into batches.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Date32Type, Int32Type, Int64Type};
use foldhash::HashMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::error::date;
use crate::{Key, OppsetError, Result, frames};

/// An oppset with its ids.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Oppset {
    /// The oppset's date and sym.
    pub key: Key,
    /// The oppset's id in the dataset.
    pub global_id: i64,
    /// The id of the oppset's symbol.
    pub sym_id: i32,
    /// The oppset's count of rows: in the whole dataset, or in one batch when it is listed for that batch.
    pub rows: i64,
}

/// Every oppset of a dataset.
#[derive(Debug)]
pub struct GlobalIndex {
    oppsets: Vec<Oppset>,
    positions: HashMap<Key, usize>,
}

impl GlobalIndex {
    /// Numbers oppsets by date and then by the bytes of their sym, so that ids do not depend on the order of the files.
    pub fn count<'a>(groups: impl IntoIterator<Item = &'a (Key, u32)>) -> Self {
        let mut counts = BTreeMap::<&Key, i64>::new();
        groups.into_iter().for_each(|(key, rows)| *counts.entry(key).or_default() += i64::from(*rows));
        let syms: BTreeSet<_> = counts.keys().map(|key| key.sym.as_str()).collect();
        let sym_ids: HashMap<_, _> = syms.into_iter().zip(0..).collect();
        let oppset = |(global_id, (key, rows)): (i64, (&Key, i64))| Oppset {
            key: key.clone(),
            global_id,
            sym_id: sym_ids[key.sym.as_str()],
            rows,
        };
        Self::of((0..).zip(counts).map(oppset).collect())
    }

    /// Uses the ids of an existing index, read from `source`.
    ///
    /// The columns are `date, sym, global_oppset_id, sym_id, n_rows`, with no nulls.
    pub fn given(source: &str, batches: &[RecordBatch]) -> Result<Self> {
        let oppsets = batches.iter().flat_map(|batch| {
            (0..batch.num_rows()).map(|row| Oppset {
                key: Key {
                    day: batch.column(0).as_primitive::<Date32Type>().value(row),
                    sym: batch.column(1).as_string::<i32>().value(row).to_owned(),
                },
                global_id: batch.column(2).as_primitive::<Int64Type>().value(row),
                sym_id: batch.column(3).as_primitive::<Int32Type>().value(row),
                rows: batch.column(4).as_primitive::<Int64Type>().value(row),
            })
        });
        let oppsets = oppsets.collect_vec();
        let repeats = [
            (oppsets.iter().duplicates_by(|oppset| &oppset.key).next(), "date and sym"),
            (oppsets.iter().duplicates_by(|oppset| oppset.global_id).next(), "global_oppset_id"),
            (oppsets.iter().duplicates_by(|oppset| (oppset.key.day, oppset.sym_id)).next(), "date and sym_id"),
        ];
        if let Some((Oppset { key, .. }, what)) = repeats.into_iter().find_map(|(oppset, what)| Some((oppset?, what))) {
            return Err(OppsetError::Input(format!(
                "{source}: the row of {:?} on {} has the {what} of an earlier row",
                key.sym,
                date(key.day)
            )));
        }
        Ok(Self::of(oppsets))
    }

    fn of(oppsets: Vec<Oppset>) -> Self {
        Self { positions: oppsets.iter().map(|oppset| oppset.key.clone()).zip(0..).collect(), oppsets }
    }

    /// The oppset of `key`. `source` names the file that has its rows, for the error message.
    pub fn find(&self, key: &Key, source: &str) -> Result<&Oppset> {
        self.positions.get(key).map(|at| &self.oppsets[*at]).ok_or_else(|| {
            OppsetError::Input(format!(
                "{source}: the oppset of {:?} on {} is not in the global index; build that from all the oppsets",
                key.sym,
                date(key.day)
            ))
        })
    }

    /// The table of `global_oppset_index.parquet`.
    pub fn frame(&self) -> Result<RecordBatch> {
        frames::global(&self.oppsets)
    }
}

/// Splits items of these sizes into `count` consecutive ranges, minimising the total size of the largest range. A range
/// is empty only if there are fewer items than ranges.
pub fn cut(sizes: &[u64], count: usize) -> Vec<Range<usize>> {
    let within = |most: u64| {
        let mut end = 0;
        let next = |later: usize| {
            let (start, mut size) = (end, 0);
            while end < sizes.len() && (end == start || (size + sizes[end] <= most && sizes.len() - end > later)) {
                size += sizes[end];
                end += 1;
            }
            start..end
        };
        (0..count).rev().map(next).collect_vec()
    };
    let mut least = sizes.iter().copied().max().unwrap_or(0);
    let mut enough = sizes.iter().sum::<u64>();
    while least < enough {
        let middle = least.midpoint(enough);
        if within(middle).last().is_some_and(|last| last.end == sizes.len()) {
            enough = middle
        } else {
            least = middle + 1
        }
    }
    within(enough)
}
