//! Reads several runs as one history: the versions of each key, each with the logseq at which the next version replaced
//! it.

use std::ops::RangeInclusive;

use backsight_key::{KeyRange, record};

use crate::merge::{Merge, SortedRows};
use crate::rows::{Row, RowBuffer};
use crate::segment::{Fetch, Run, RunCursor};
use crate::{Logseq, Result};

pub(crate) const NEVER: u64 = Logseq::NEVER.0;
pub(crate) const ALL_TIME: RangeInclusive<u64> = 0..=NEVER;

pub(crate) fn all_keys() -> KeyRange {
    KeyRange::with_prefix(&[])
}

/// A row and the end of its validity. `until` is the logseq of the key's next version among the rows read, or [`NEVER`]
/// if there is none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Version<'a> {
    pub row: Row<'a>,
    pub until: u64,
}

impl Version<'_> {
    pub(crate) fn is_visible_at(&self, snapshot: u64) -> bool {
        !self.row.tombstone && self.row.logseq <= snapshot && snapshot < self.until
    }
}

/// A cursor that merges several runs, and yields their rows in key order, limited to a range of logseqs. It yields
/// nothing until the first seek. Its methods block.
pub(crate) struct Versions {
    merge: Merge<RunCursor>,
    backward: bool,
    /// A copy of the row last returned. `merge` has already moved to the following row, whose logseq tells when this
    /// row was replaced.
    held: RowBuffer,
}

impl Versions {
    pub(crate) fn new<'a>(
        runs: impl IntoIterator<Item = &'a Run>,
        fetch: &Fetch,
        logseqs: RangeInclusive<u64>,
        backward: bool,
    ) -> Self {
        let cursors = runs.into_iter().map(|run| RunCursor::new(run, fetch, logseqs.clone(), backward)).collect();
        Self { merge: Merge::new(cursors, backward), backward, held: RowBuffer::default() }
    }

    /// Reads all keys, in ascending order.
    pub(crate) fn all<'a>(
        runs: impl IntoIterator<Item = &'a Run>,
        fetch: &Fetch,
        logseqs: RangeInclusive<u64>,
    ) -> Result<Self> {
        let mut versions = Self::new(runs, fetch, logseqs, false);
        versions.seek(&all_keys(), None)?;
        Ok(versions)
    }

    pub(crate) fn seek(&mut self, keys: &KeyRange, probe: Option<&[u8]>) -> Result<()> {
        self.held.clear();
        self.merge.reposition(|cursor| cursor.seek(keys, probe))
    }

    /// Seeks to the keys that start with `probe`, skipping segments by their Bloom filters. `probe` must be a key
    /// prefix of the kind that those filters hold; see `probe_of`.
    pub(crate) fn seek_probe(&mut self, probe: &[u8]) -> Result<()> {
        self.seek(&KeyRange::with_prefix(probe), Some(probe))
    }

    #[inline]
    pub(crate) fn next(&mut self) -> Result<Option<Version<'_>>> {
        let Some(row) = self.merge.row() else { return Ok(None) };
        let end_of = |key: &[u8], later: Option<Row<'_>>| later.filter(|row| row.key == key).map(|row| row.logseq);
        let mut until = if self.backward { end_of(row.key, self.held.first()) } else { None };
        self.held.set(row);
        self.merge.advance()?;
        let row = self.held.get(0);
        if !self.backward {
            until = end_of(row.key, self.merge.row());
        }
        Ok(Some(Version { row, until: until.unwrap_or(NEVER) }))
    }

    /// Returns the newest row with the artifact or edge key `key`. Returns `None` if there is no such row, or if the
    /// newest is a tombstone.
    pub(crate) fn live(&mut self, key: &[u8]) -> Result<Option<Row<'_>>> {
        self.seek(&KeyRange::with_prefix(key), Some(&key[..record::node_prefix_len(key)?]))?;
        while self.next()?.is_some() {}
        Ok(self.held.first().filter(|row| !row.tombstone))
    }
}

/// Which changes [`for_each_change`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Steps {
    /// Reports a change for every row in `newer`.
    Each,
    /// Reports one net change for each key: from the key's record in `older` to its last row in `newer`.
    Net,
}

/// Calls `each(before, after)` for the changes that the rows in `newer` make to the records in `older`. `after` is the
/// new row, and `before` is the visible record that it replaces, if any. `steps` says whether to report every version
/// of a key, or only the last.
pub(crate) fn for_each_change(
    mut older: Versions,
    mut newer: Versions,
    steps: Steps,
    mut each: impl FnMut(Option<Row<'_>>, Row<'_>) -> Result<()>,
) -> Result<()> {
    let mut replaced = RowBuffer::default();
    while let Some(Version { row, until }) = newer.next()? {
        if steps == Steps::Net && until != NEVER {
            continue;
        }
        match replaced.first() {
            Some(before) => each(Some(before).filter(|before| !before.tombstone), row)?,
            None => each(older.live(row.key)?, row)?,
        }
        if until == NEVER { replaced.clear() } else { replaced.set(row) }
    }
    Ok(())
}
