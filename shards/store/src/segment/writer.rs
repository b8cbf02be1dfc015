//! Cuts sorted rows into segments.

use std::ops::RangeInclusive;

use bytes::Bytes;
use itertools::Itertools;

use super::columns::SegmentColumns;
use super::{Run, file};
use crate::objects::Puts;
use crate::rows::Row;
use crate::{Keyspace, Result, Uncommitted, format};

/// Writes one run from rows given in (key, logseq) order. The methods block.
pub(crate) struct RunWriter<'a> {
    files: &'a Uncommitted,
    segment_rows: usize,
    segment_bytes: usize,
    keyspace: Keyspace,
    logseqs: RangeInclusive<u64>,
    inline_bytes: usize,
    rows: SegmentColumns,
    done: Vec<format::Segment>,
    puts: Puts,
}

impl<'a> RunWriter<'a> {
    /// Begins a run. If the run has at most `inline_bytes`, it is stored in the slot instead of in a file.
    pub(crate) fn new(
        files: &'a Uncommitted,
        keyspace: Keyspace,
        logseqs: RangeInclusive<u64>,
        inline_bytes: usize,
    ) -> Self {
        let crate::Sizes { segment_rows, segment_bytes, .. } = files.backend().settings.sizes;
        let (rows, done, puts) = Default::default();
        Self { files, segment_rows, segment_bytes, keyspace, logseqs, inline_bytes, rows, done, puts }
    }

    #[inline]
    pub(crate) fn push(&mut self, row: Row<'_>) -> Result<()> {
        let replaced = self.put(row)?;
        assert!(replaced.is_none(), "a run holds no version twice");
        Ok(())
    }

    /// Adds a row. If the previous row has the same key and logseq, the new row replaces it, and the result says
    /// whether the replaced row was a tombstone. Otherwise the result is `None`.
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
        if self.rows.len() >= self.segment_rows || self.rows.raw_bytes() >= self.segment_bytes {
            let next = self.rows.emptied();
            self.write_file(next)?;
        }
        self.rows.push(row);
        Ok(None)
    }

    /// Ends the run and returns it, or `None` if it has no rows.
    pub(crate) fn finish(mut self) -> Result<Option<Run>> {
        if self.rows.len() == 0 {
            return Ok(None);
        }
        if self.done.is_empty() && self.rows.raw_bytes() <= self.inline_bytes {
            let mut framed = Vec::new();
            (0..self.rows.len()).for_each(|at| self.rows.get(at).write_framed(&mut framed));
            self.done.push(format::Segment { inline: framed.into(), ..describe(&self.rows) });
        } else {
            self.write_file(SegmentColumns::default())?;
        }
        if !self.puts.is_idle() {
            self.files.backend().runtime().block_on(self.puts.finish())?;
        }
        Ok(Some(Run::new(self.keyspace, self.logseqs.clone(), std::mem::take(&mut self.done))))
    }

    /// Stores the buffered rows as a segment, and continues with `next` as the buffer.
    fn write_file(&mut self, next: SegmentColumns) -> Result<()> {
        let files = self.files;
        let about = describe(&self.rows);
        let rows = std::mem::replace(&mut self.rows, next);
        let (file, bytes) = file::encode(files.backend().objects.new_name() + ".parquet", self.keyspace.family, rows)?;
        let path = file.path();
        self.done.push(format::Segment { file: Some(file), ..about });
        files.backend().runtime().block_on(self.puts.start(|| files.put(path, |_| vec![bytes])))
    }
}

fn describe(rows: &SegmentColumns) -> format::Segment {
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
