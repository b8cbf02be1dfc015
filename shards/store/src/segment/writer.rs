//! Cuts sorted rows into segments.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::{Run, Segments, file, probe_of};
use crate::objects::{self, SEGMENTS};
use crate::rows::{Row, Rows};
use crate::{Entropy, Lane, Result, Sizes, StoreError, format};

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
        RunWriter { scratch: self, lane, logseqs, inline_bytes, rows: Rows::default(), done: Vec::new(), storing: None }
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
    rows: Rows,
    done: Vec<format::Segment>,
    /// The segment that is being stored while the next fills.
    storing: Option<JoinHandle<Result<()>>>,
}

impl Drop for RunWriter<'_> {
    fn drop(&mut self) {
        // The run has failed already, but its file must not land after the clean-up.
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
    #[inline]
    pub(crate) fn put(&mut self, row: Row<'_>) -> Result<Option<bool>> {
        let row = Row { logseq: row.logseq - self.logseqs.start(), ..row };
        if let Some(last) = self.rows.last() {
            let (order, was_tombstone) = (last.key.cmp(row.key).then(last.logseq.cmp(&row.logseq)), last.tombstone);
            assert!(order.is_le(), "a run is sorted");
            if order.is_eq() {
                self.rows.pop();
                self.rows.push(row);
                return Ok(Some(was_tombstone));
            }
        }
        let sizes = &self.scratch.sizes;
        if self.rows.len() >= sizes.segment_rows || self.rows.data_bytes() >= sizes.segment_bytes {
            self.write_file()?;
        }
        self.rows.push(row);
        Ok(None)
    }

    /// Returns `None` if there were no rows.
    pub(crate) fn finish(mut self) -> Result<Option<Run>> {
        if self.rows.is_empty() {
            return Ok(None);
        }
        if self.done.is_empty() && self.rows.data_bytes() <= self.inline_bytes {
            let mut framed = Vec::new();
            self.rows.iter().for_each(|row| row.write_framed(&mut framed));
            self.done.push(format::Segment { inline: framed.into(), ..describe(&self.rows) });
        } else {
            self.write_file()?;
        }
        self.settle()?;
        Ok(Some(Run::new(self.lane, self.logseqs.clone(), std::mem::take(&mut self.done))))
    }

    fn write_file(&mut self) -> Result<()> {
        let Scratch { segments, entropy, written, .. } = self.scratch;
        let probes = self.rows.iter().map(|row| probe_of(self.lane.family, row.key));
        let probes = probes.process_results(|probes| probes.dedup().collect::<Vec<_>>())?;
        let (file, bytes) = file::encode(format!("{}.parquet", entropy.unique_name()), &self.rows, &probes)?;
        written.lock().insert(file.name.clone());
        self.settle()?;
        let (objects, path) = (Arc::clone(&segments.objects), file.path());
        self.storing = Some(segments.runtime.spawn(async move { objects.put(&path, bytes).await }));
        self.done.push(format::Segment { file: Some(file), ..describe(&self.rows) });
        self.rows.clear();
        Ok(())
    }

    fn settle(&mut self) -> Result<()> {
        let Some(storing) = self.storing.take() else { return Ok(()) };
        let stored = self.scratch.segments.runtime.block_on(storing);
        stored.map_err(|error| StoreError::unavailable("store a segment", error))?
    }
}

fn describe(rows: &Rows) -> format::Segment {
    let (least_offset, greatest_offset) = rows.iter().map(|row| row.logseq).minmax().into_option().unwrap_or_default();
    format::Segment {
        rows: rows.len() as u64,
        raw_bytes: rows.data_bytes() as u64,
        widest_row: rows.iter().map(|row| row.raw_bytes() as u64).max().unwrap_or(0),
        first_key: Bytes::copy_from_slice(rows.key(0)),
        last_key: Bytes::copy_from_slice(rows.key(rows.len() - 1)),
        least_offset,
        greatest_offset,
        file: None,
        inline: Bytes::new(),
    }
}
