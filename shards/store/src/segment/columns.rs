//! The rows of a segment that is being written, held in the same columns as the segment's Parquet file.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, BooleanArray, UInt32Array, UInt64Array};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};

use crate::rows::Row;

#[derive(Default)]
pub(super) struct SegmentColumns {
    keys: Strings,
    logseqs: Vec<u64>,
    tombstones: Vec<bool>,
    type_tags: Vec<u32>,
    attrs: Strings,
    annexes: Strings,
    /// The raw bytes of the widest row that was ever pushed.
    widest: usize,
}

impl SegmentColumns {
    pub(super) fn len(&self) -> usize {
        self.logseqs.len()
    }

    pub(super) fn raw_bytes(&self) -> usize {
        self.keys.bytes.len() + self.attrs.bytes.len() + self.annexes.bytes.len()
    }

    pub(super) fn widest(&self) -> usize {
        self.widest
    }

    pub(super) fn logseqs(&self) -> &[u64] {
        &self.logseqs
    }

    #[inline]
    pub(super) fn key(&self, at: usize) -> &[u8] {
        self.keys.get(at)
    }

    pub(super) fn get(&self, at: usize) -> Row<'_> {
        Row {
            key: self.keys.get(at),
            logseq: self.logseqs[at],
            tombstone: self.tombstones[at],
            type_tag: self.type_tags[at],
            attrs: self.attrs.get(at),
            annex: self.annexes.get(at),
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, row: Row<'_>) {
        self.keys.push(row.key);
        self.logseqs.push(row.logseq);
        self.tombstones.push(row.tombstone);
        self.type_tags.push(row.type_tag);
        self.attrs.push(row.attrs);
        self.annexes.push(row.annex);
        self.widest = self.widest.max(row.raw_bytes());
    }

    /// Drops the last row, and says whether it was a tombstone.
    pub(super) fn pop(&mut self) -> Option<bool> {
        self.logseqs.pop()?;
        self.type_tags.pop();
        [&mut self.keys, &mut self.attrs, &mut self.annexes].into_iter().for_each(Strings::pop);
        self.tombstones.pop()
    }

    /// An empty buffer, with capacity for as many rows as this one has.
    pub(super) fn emptied(&self) -> Self {
        let rows = self.len();
        Self {
            keys: self.keys.emptied(),
            logseqs: Vec::with_capacity(rows),
            tombstones: Vec::with_capacity(rows),
            type_tags: Vec::with_capacity(rows),
            attrs: self.attrs.emptied(),
            annexes: self.annexes.emptied(),
            widest: 0,
        }
    }

    pub(super) fn into_arrays(self) -> Vec<ArrayRef> {
        let tombstones = BooleanBuffer::collect_bool(self.len(), |at| self.tombstones[at]);
        vec![
            self.keys.into_array(),
            Arc::new(UInt64Array::from(self.logseqs)),
            Arc::new(BooleanArray::new(tombstones, None)),
            Arc::new(UInt32Array::from(self.type_tags)),
            self.attrs.into_array(),
            self.annexes.into_array(),
        ]
    }
}

/// String `i` is `bytes[bounds[i]..bounds[i + 1]]`.
struct Strings {
    bytes: Vec<u8>,
    bounds: Vec<i32>,
}

impl Default for Strings {
    fn default() -> Self {
        Self { bytes: Vec::new(), bounds: vec![0] }
    }
}

impl Strings {
    #[inline]
    fn get(&self, at: usize) -> &[u8] {
        &self.bytes[self.bounds[at] as usize..self.bounds[at + 1] as usize]
    }

    #[inline]
    fn push(&mut self, string: &[u8]) {
        if !string.is_empty() {
            self.bytes.extend_from_slice(string);
        }
        self.bounds.push(self.bytes.len() as i32);
    }

    fn pop(&mut self) {
        self.bounds.pop();
        self.bytes.truncate(self.bounds.last().map_or(0, |end| *end as usize));
    }

    fn emptied(&self) -> Self {
        let mut bounds = Vec::with_capacity(self.bounds.len());
        bounds.push(0);
        Self { bytes: Vec::with_capacity(self.bytes.len() * 9 / 8), bounds }
    }

    /// Converts to an Arrow array, in which empty strings become nulls.
    fn into_array(self) -> ArrayRef {
        let Self { bytes, bounds } = self;
        if bytes.is_empty() {
            return Arc::new(BinaryArray::new_null(bounds.len() - 1));
        }
        let filled = NullBuffer::new(BooleanBuffer::collect_bool(bounds.len() - 1, |at| bounds[at] < bounds[at + 1]));
        let nulls = Some(filled).filter(|filled| filled.null_count() > 0);
        Arc::new(BinaryArray::new(OffsetBuffer::new(bounds.into()), bytes.into(), nulls))
    }
}
