//! Reads a range of keys from one run.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use backsight_key::KeyRange;
use parquet::bloom_filter::Sbbf;

use super::{Fetch, Run};
use crate::Result;
use crate::merge::SortedRows;
use crate::rows::{Row, RowBuffer};

/// A position in a run. The cursor has no rows until the first [`Self::seek`]. It keeps its current segment decoded, so
/// that the next seek can reuse it.
pub(crate) struct RunCursor {
    run: Run,
    fetch: Fetch,
    logseqs: RangeInclusive<u64>,
    backward: bool,
    keys: KeyRange,
    /// The segments still to visit, and the rows still to visit in the open one.
    segments_left: Range<usize>,
    rows_left: Range<usize>,
    open: Option<(usize, Arc<RowBuffer>)>,
    bloom: Option<(usize, Arc<Sbbf>)>,
}

impl RunCursor {
    pub(crate) fn new(run: &Run, fetch: &Fetch, logseqs: RangeInclusive<u64>, backward: bool) -> Self {
        fetch.offer(run.segments.len());
        Self {
            run: run.clone(),
            fetch: fetch.clone(),
            logseqs,
            backward,
            keys: KeyRange { start: Vec::new(), end: Vec::new() },
            segments_left: 0..0,
            rows_left: 0..0,
            open: None,
            bloom: None,
        }
    }

    /// Seeks to the first row in `keys`. `probe` is the Bloom filter key that all of `keys` share, if there is one. It
    /// lets a segment be skipped unread.
    pub(crate) fn seek(&mut self, keys: &KeyRange, probe: Option<&[u8]>) -> Result<()> {
        let segments = &self.run.segments;
        let start = segments.partition_point(|segment| segment.about.last_key[..] < keys.start[..]);
        let count = segments[start..].partition_point(|segment| segment.about.first_key[..] < keys.end[..]);
        (self.segments_left, self.rows_left) = (start..start + count, 0..0);
        // If the range spans several segments, it includes the first segment's last key, so it is known to have rows.
        // The Bloom filter is therefore consulted only if the range lies within one segment.
        let absent = match probe {
            Some(probe) if count == 1 && self.fetch.prune => !self.is_wanted(start) || !self.may_hold(start, probe)?,
            _ => count == 0,
        };
        if absent {
            self.segments_left = 0..0;
            return Ok(());
        }
        self.keys.start.clone_from(&keys.start);
        self.keys.end.clone_from(&keys.end);
        self.settle()
    }

    fn is_wanted(&self, segment: usize) -> bool {
        let about = &self.run.segments[segment].about;
        self.run.first + about.least_offset <= *self.logseqs.end()
            && self.run.first + about.greatest_offset >= *self.logseqs.start()
    }

    fn may_hold(&mut self, segment: usize, probe: &[u8]) -> Result<bool> {
        let Some(file) = &self.run.segments[segment].about.file else { return Ok(true) };
        let (_, bloom) = match &mut self.bloom {
            Some(held) if held.0 == segment => held,
            other => other.insert((segment, self.fetch.bloom(file)?)),
        };
        Ok(bloom.check(probe))
    }

    /// Advances until the current row is within the wanted logseqs, opening segments as needed.
    #[inline]
    fn settle(&mut self) -> Result<()> {
        loop {
            match self.row() {
                Some(row) if self.logseqs.contains(&row.logseq) => return Ok(()),
                Some(_) => drop(take(&mut self.rows_left, self.backward)),
                None => match take(&mut self.segments_left, self.backward) {
                    Some(segment) if self.is_wanted(segment) || !self.fetch.prune => self.enter(segment)?,
                    Some(_) => {}
                    None => return Ok(()),
                },
            }
        }
    }

    fn enter(&mut self, segment: usize) -> Result<()> {
        let (_, rows) = match &mut self.open {
            Some(open) if open.0 == segment => open,
            other => other.insert((segment, self.fetch.rows(&self.run.segments[segment])?)),
        };
        let [start, end] = [&self.keys.start, &self.keys.end].map(|bound| rows.partition_point(|key| key < &bound[..]));
        self.rows_left = start..end;
        Ok(())
    }
}

fn take(range: &mut Range<usize>, backward: bool) -> Option<usize> {
    if backward { range.next_back() } else { range.next() }
}

impl SortedRows for RunCursor {
    #[inline]
    fn row(&self) -> Option<Row<'_>> {
        let at = take(&mut self.rows_left.clone(), self.backward)?;
        let row = self.open.as_ref()?.1.get(at);
        Some(Row { logseq: self.run.first + row.logseq, ..row })
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        take(&mut self.rows_left, self.backward);
        self.settle()
    }
}
