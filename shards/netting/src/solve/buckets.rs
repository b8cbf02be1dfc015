//! Sorts a list of lots by a key, so that lots with equal keys are adjacent. The operators need no other index. A
//! *bucket* is a run of sorted entries with the same key.

use rayon::prelude::*;

use crate::ledger::Tokens;
use crate::limits::PARALLEL_LOTS;
use crate::lot::Lot;

/// With at least this many entries, sorting uses several threads and avoids making a second copy of the entries.
const LARGE: usize = 16 * PARALLEL_LOTS;

/// A lot's position in a bag, and the key to sort it by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
pub(crate) struct Entry {
    pub key: i64,
    pub position: u32,
}

impl Entry {
    pub fn at(self) -> usize {
        self.position as usize
    }
}

/// Entries sorted by key, and then by position.
pub(crate) struct Buckets(pub Vec<Entry>);

impl Buckets {
    /// Sorts the bag's lots by `key`, leaving out the lots whose key is `None`.
    pub fn by(bag: &[Lot], key: impl Fn(Lot) -> Option<i64>) -> Self {
        let keyed = bag.iter().zip(0..).filter_map(|(&lot, position)| Some(Entry { key: key(lot)?, position }));
        if bag.len() >= LARGE {
            return Self::of(keyed);
        }
        let mut entries = Vec::with_capacity(bag.len());
        entries.extend(keyed);
        Self::of(entries.iter().copied())
    }

    /// Sorts the bag's lots by token. A lot gets one entry for each of its tokens.
    pub fn by_token(bag: &[Lot], tokens: &Tokens) -> Self {
        let entries = |(&lot, position)| tokens.of(lot).iter().map(move |&token| Entry { key: token.into(), position });
        Self::sort(bag.iter().zip(0..).flat_map(entries).collect())
    }

    /// Sorts entries by key. They must already be sorted by position.
    pub fn sort(mut entries: Vec<Entry>) -> Self {
        let extent @ (count, least, most) = extent(entries.iter().copied());
        if entries.len() < LARGE || is_dense(count, least, most) {
            return Self::within(extent, entries.iter().copied());
        }
        entries.par_sort_unstable();
        Self(entries)
    }

    /// Like [`Self::sort`], for entries that are cheaper to generate twice than to store.
    pub fn of(entries: impl Iterator<Item = Entry> + Clone) -> Self {
        Self::within(extent(entries.clone()), entries)
    }

    /// Sorts entries by key, like [`Self::of`]. The first argument is their count, least key and greatest key, as
    /// [`extent`] returns them.
    fn within((count, least, most): (u64, i64, i64), entries: impl Iterator<Item = Entry> + Clone) -> Self {
        if count == 0 {
            return Self(Vec::new());
        }
        if is_dense(count, least, most) {
            return Self(count_sort(entries, count as usize, least, most));
        }
        if u32::try_from(most.abs_diff(least)).is_ok() {
            let ranks = sorted(entries, count, |entry| entry.key.abs_diff(least) << 32 | u64::from(entry.position));
            let entry = |rank: &u64| Entry { key: least + (rank >> 32).cast_signed(), position: *rank as u32 };
            return Self(ranks.iter().map(entry).collect());
        }
        let ranks = sorted(entries, count, |entry| i128::from(entry.key) << 32 | i128::from(entry.position));
        Self(ranks.into_iter().map(|rank| Entry { key: (rank >> 32) as i64, position: rank as u32 }).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Entry]> {
        buckets(&self.0)
    }

    /// Cuts the entries into chunks, never separating entries with the same key. Each chunk but the last has at least
    /// `lots` entries.
    pub fn chunks(&self, lots: usize) -> Vec<&[Entry]> {
        let mut chunks = Vec::new();
        let mut rest = &self.0[..];
        while let Some(last) = rest.get(lots.saturating_sub(1)).or(rest.last()) {
            let (chunk, later) = rest.split_at(rest.partition_point(|entry| entry.key <= last.key));
            chunks.push(chunk);
            rest = later;
        }
        chunks
    }
}

/// Splits sorted entries into their buckets.
pub(crate) fn buckets(entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    entries.chunk_by(|a, b| a.key == b.key)
}

/// The lots of `bag` that these entries point to.
pub(crate) fn lots<'a>(bag: &'a [Lot], entries: &'a [Entry]) -> impl Iterator<Item = Lot> + Clone + 'a {
    entries.iter().map(|entry| bag[entry.at()])
}

/// How many entries there are, and their least and greatest key.
fn extent(entries: impl Iterator<Item = Entry>) -> (u64, i64, i64) {
    entries.fold((0, i64::MAX, i64::MIN), |(count, least, most), entry| {
        (count + 1, entry.key.min(least), entry.key.max(most))
    })
}

/// Returns whether `count` keys between `least` and `most` are dense enough for a counting sort. In a large set of
/// lots, interned strings and dates usually are.
fn is_dense(count: u64, least: i64, most: i64) -> bool {
    most.abs_diff(least) < 4 * count && u32::try_from(count).is_ok()
}

fn sorted<R: Ord + Send>(entries: impl Iterator<Item = Entry>, count: u64, rank: impl Fn(Entry) -> R) -> Vec<R> {
    let mut ranks = Vec::with_capacity(count as usize);
    ranks.extend(entries.map(rank));
    if ranks.len() < LARGE {
        ranks.sort_unstable()
    } else {
        ranks.par_sort_unstable()
    }
    ranks
}

fn count_sort(entries: impl Iterator<Item = Entry> + Clone, count: usize, least: i64, most: i64) -> Vec<Entry> {
    let slot = |key: i64| key.abs_diff(least) as usize;
    let mut next = vec![0u32; slot(most) + 1];
    entries.clone().for_each(|entry| next[slot(entry.key)] += 1);
    let mut start = 0;
    for count in &mut next {
        start += std::mem::replace(count, start);
    }
    let mut sorted = vec![Entry::default(); count];
    for entry in entries {
        let next = &mut next[slot(entry.key)];
        sorted[*next as usize] = entry;
        *next += 1;
    }
    sorted
}
