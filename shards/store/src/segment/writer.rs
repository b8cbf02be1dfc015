//! Cuts sorted rows into segments.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use parking_lot::Mutex;

use super::columns::Columns;
use super::{Run, Segments, file};
use crate::objects::{self, Puts, SEGMENTS};
use crate::rows::Row;
use crate::{Entropy, Lane, Result, Sizes, format};

/// Where one write or compaction puts its segments. It remembers them, to remove those that end up unused.
#[derive(Debug)]
pub(crate) struct Scratch {
    segments: Arc<Segments>,
    entropy: Arc<dyn Entropy>,
    pub sizes: Sizes,
    written: Mutex<BTreeSet<String>>,
}

impl Scratch {
    pub(crate) fn new(segments: &Arc<Segments>, entropy: &Arc<dyn Entropy>, sizes: Sizes) -> Self {
        Self { segments: Arc::clone(segments), entropy: Arc::clone(entropy), sizes, written: Mutex::default() }
    }

    /// A run of at most `inline_bytes` gets no file.
    pub(crate) fn run(&self, lane: Lane, logseqs: RangeInclusive<u64>, inline_bytes: usize) -> RunWriter<'_> {
        let (rows, done, puts) = Default::default();
        RunWriter { scratch: self, lane, logseqs, inline_bytes, rows, done, puts }
    }

    /// Says that a slot may name these runs, so that their files must stay.
    pub(crate) fn keep<'a>(&self, runs: impl IntoIterator<Item = &'a format::Run>) {
        let mut written = self.written.lock();
        for file in runs.into_iter().flat_map(|run| &run.segments).filter_map(|segment| segment.file.as_ref()) {
            written.remove(&file.name);
        }
    }

    /// Removes the files that were not kept.
    pub(crate) async fn clean_up(&self) {
        let unused = std::mem::take(&mut *self.written.lock());
        self.segments.objects.remove(unused.iter().map(|name| objects::path(SEGMENTS, name)).collect()).await;
    }
}

/// Takes rows in (key, logseq) order. Its calls block.
pub(crate) struct RunWriter<'a> {
    scratch: &'a Scratch,
    lane: Lane,
    logseqs: RangeInclusive<u64>,
    inline_bytes: usize,
    rows: Columns,
    done: Vec<format::Segment>,
    puts: Puts,
}

impl Drop for RunWriter<'_> {
    fn drop(&mut self) {
        // The run has failed already, but its files must not land after the clean-up.
        let _ = self.settle();
    }
}

impl RunWriter<'_> {
    #[inline]
    pub(crate) fn push(&mut self, row: Row<'_>) -> Result<()> {
        let replaced = self.put(row)?;
        assert!(replaced.is_none(), "a run holds no version twice");
        Ok(())
    }

    /// Adds a row, in place of the last if that has its key and logseq. It then returns whether that was a tombstone.
    #[inline(always)]
    pub(crate) fn put(&mut self, row: Row<'_>) -> Result<Option<bool>> {
        let row = Row { logseq: row.logseq - self.logseqs.start(), ..row };
        if let Some(last) = self.rows.len().checked_sub(1) {
            let order = self.rows.key(last).cmp(row.key).then(self.rows.logseqs()[last].cmp(&row.logseq));
            assert!(order.is_le(), "a run is sorted");
            if order.is_eq() {
                let replaced = self.rows.pop();
                self.rows.push(row);
                return Ok(replaced);
            }
        }
        let sizes = &self.scratch.sizes;
        if self.rows.len() >= sizes.segment_rows || self.rows.raw_bytes() >= sizes.segment_bytes {
            let next = self.rows.emptied();
            self.write_file(next)?;
        }
        self.rows.push(row);
        Ok(None)
    }

    /// Returns `None` if there were no rows.
    pub(crate) fn finish(mut self) -> Result<Option<Run>> {
        if self.rows.len() == 0 {
            return Ok(None);
        }
        if self.done.is_empty() && self.rows.raw_bytes() <= self.inline_bytes {
            let mut framed = Vec::new();
            (0..self.rows.len()).for_each(|at| self.rows.get(at).write_framed(&mut framed));
            self.done.push(format::Segment { inline: framed.into(), ..describe(&self.rows) });
        } else {
            self.write_file(Columns::default())?;
        }
        self.settle()?;
        Ok(Some(Run::new(self.lane, self.logseqs.clone(), std::mem::take(&mut self.done))))
    }

    /// Stores the rows so far, and goes on with `next`.
    fn write_file(&mut self, next: Columns) -> Result<()> {
        let Scratch { segments, entropy, written, .. } = self.scratch;
        let (about, rows) = (describe(&self.rows), std::mem::replace(&mut self.rows, next));
        let (file, bytes) = file::encode(format!("{}.parquet", entropy.unique_name()), self.lane.family, rows)?;
        written.lock().insert(file.name.clone());
        let (objects, path) = (Arc::clone(&segments.objects), file.path());
        self.done.push(format::Segment { file: Some(file), ..about });
        segments.runtime.block_on(self.puts.start(&segments.runtime, async move { objects.put(&path, bytes).await }))
    }

    fn settle(&mut self) -> Result<()> {
        if self.puts.is_idle() { Ok(()) } else { self.scratch.segments.runtime.block_on(self.puts.settle()) }
    }
}

fn describe(rows: &Columns) -> format::Segment {
    let (least_offset, greatest_offset) = rows.logseqs().iter().copied().minmax().into_option().unwrap_or_default();
    format::Segment {
        rows: rows.len() as u64,
        raw_bytes: rows.raw_bytes() as u64,
        widest_row: rows.widest() as u64,
        first_key: Bytes::copy_from_slice(rows.key(0)),
        last_key: Bytes::copy_from_slice(rows.key(rows.len() - 1)),
        least_offset,
        greatest_offset,
        file: None,
        inline: Bytes::new(),
    }
}
