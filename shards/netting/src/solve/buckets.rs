//! Sorting a bag by a key, which is the one index that every operator needs.

use itertools::Itertools;
use rayon::prelude::*;

use crate::ledger::Tokens;
use crate::limits::PARALLEL_LOTS;
use crate::lot::Lot;

/// A position in a bag, under a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub key: i64,
    pub position: u32,
}

impl Entry {
    pub fn at(self) -> usize {
        self.position as usize
    }
}

/// Positions in order of key, then of position.
pub(crate) struct Buckets(pub Vec<Entry>);

impl Buckets {
    /// The lots that have a key, by that key.
    pub fn by(bag: &[Lot], key: impl Fn(Lot) -> Option<i64>) -> Self {
        let mut entries = Vec::with_capacity(bag.len());
        entries.extend(bag.iter().zip(0..).filter_map(|(&lot, position)| Some(Entry { key: key(lot)?, position })));
        Self::sort(entries)
    }

    /// Each lot under each of its tokens.
    pub fn by_token(bag: &[Lot], tokens: &Tokens) -> Self {
        let entries = |(&lot, position)| tokens.of(lot).iter().map(move |&token| Entry { key: token.into(), position });
        Self::sort(bag.iter().zip(0..).flat_map(entries).collect())
    }

    /// Sorts entries that are in order of position.
    pub fn sort(mut entries: Vec<Entry>) -> Self {
        let Some((least, most)) = entries.iter().map(|entry| entry.key).minmax().into_option() else {
            return Self(entries);
        };
        // Interned keys and days are dense, so a large bag is mostly sorted by counting.
        if most.abs_diff(least) < 4 * entries.len() as u64 && u32::try_from(entries.len()).is_ok() {
            return Self(count_sort(&entries, least, most));
        }
        let rank = |entry: &Entry| i128::from(entry.key) << 32 | i128::from(entry.position);
        if entries.len() < 16 * PARALLEL_LOTS {
            entries.sort_unstable_by_key(rank);
        } else {
            entries.par_sort_unstable_by_key(rank);
        }
        Self(entries)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Entry]> {
        buckets(&self.0)
    }

    /// Runs of whole buckets. Each but the last has at least `lots` entries.
    pub fn runs(&self, lots: usize) -> Vec<&[Entry]> {
        let (mut runs, mut rest) = (Vec::new(), &self.0[..]);
        while let Some(last) = rest.get(lots.saturating_sub(1)).or(rest.last()) {
            let (run, later) = rest.split_at(rest.partition_point(|entry| entry.key <= last.key));
            runs.push(run);
            rest = later;
        }
        runs
    }
}

/// The stretches of equal keys.
pub(crate) fn buckets(entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    entries.chunk_by(|a, b| a.key == b.key)
}

/// The lots that some entries stand for.
pub(crate) fn lots<'a>(bag: &'a [Lot], entries: &'a [Entry]) -> impl Iterator<Item = Lot> + Clone + 'a {
    entries.iter().map(|entry| bag[entry.at()])
}

fn count_sort(entries: &[Entry], least: i64, most: i64) -> Vec<Entry> {
    let slot = |key: i64| key.abs_diff(least) as usize;
    let mut next = vec![0u32; slot(most) + 1];
    entries.iter().for_each(|entry| next[slot(entry.key)] += 1);
    let mut start = 0;
    for count in &mut next {
        start += std::mem::replace(count, start);
    }
    let mut sorted = vec![Entry::default(); entries.len()];
    for &entry in entries {
        let next = &mut next[slot(entry.key)];
        sorted[*next as usize] = entry;
        *next += 1;
    }
    sorted
}
