//! Rows in memory. A [`Row`] borrows its bytes, and a [`RowBuffer`] owns the bytes of many rows.
//!
//! A row is one version of a key. Its *attrs* are the JSON that queries see. Its *annex* is extra bytes for the store's
//! own use, such as the location of an artifact's content.

use std::hint::black_box;

use crate::framing;

/// One version or tombstone of a key. Artifacts, edges and index entries are all stored in this form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Row<'a> {
    pub key: &'a [u8],
    /// The logseq of the row's commit. Inside a segment, this is instead an offset from the first logseq of the run.
    pub logseq: u64,
    pub tombstone: bool,
    /// An artifact's type. An edge's type is in its key instead.
    pub type_tag: u32,
    /// Canonical JSON, or empty for `{}`.
    pub attrs: &'a [u8],
    /// Extra bytes for the store's own use, which queries do not see. For an artifact, they locate its content.
    pub annex: &'a [u8],
}

impl<'a> Row<'a> {
    pub(crate) fn raw_bytes(&self) -> usize {
        self.key.len() + self.attrs.len() + self.annex.len()
    }

    #[inline]
    pub(crate) fn write_framed(&self, out: &mut Vec<u8>) {
        let tagged = u64::from(self.type_tag) << 1 | u64::from(self.tombstone);
        framing::write(out, [self.logseq, tagged], [self.key, self.attrs, self.annex]);
    }

    /// Parses the first row of `rest` and advances past it. Returns `None` if `rest` has no complete row.
    #[inline(always)]
    pub(crate) fn read_framed(rest: &mut &'a [u8]) -> Option<Self> {
        let ([logseq, tagged], [key, attrs, annex]) = framing::read(rest)?;
        Some(Self { key, logseq, tombstone: tagged & 1 == 1, type_tag: (tagged >> 1) as u32, attrs, annex })
    }
}

#[derive(Clone, Copy, Debug)]
struct Place {
    logseq: u64,
    start: u32,
    key_len: u32,
    attrs_len: u32,
    annex_len: u32,
    type_tag: u32,
    tombstone: bool,
}

impl Place {
    /// Computes where a row's fields lie in a buffer, given that its key, attrs and annex are contiguous and end at
    /// offset `end`.
    #[inline]
    fn of(row: Row<'_>, end: usize) -> Self {
        Self {
            logseq: row.logseq,
            start: (end - row.raw_bytes()) as u32,
            key_len: row.key.len() as u32,
            attrs_len: row.attrs.len() as u32,
            annex_len: row.annex.len() as u32,
            type_tag: row.type_tag,
            tombstone: row.tombstone,
        }
    }

    #[inline(always)]
    fn read(data: &[u8], rest: &mut &[u8]) -> Option<Self> {
        Some(Self::of(Row::read_framed(rest)?, data.len() - rest.len()))
    }
}

/// Rows whose bytes share one allocation. Offsets have 32 bits, so callers keep a buffer far below 4 GiB.
#[derive(Debug, Default)]
pub(crate) struct RowBuffer {
    data: Vec<u8>,
    places: Vec<Place>,
}

impl RowBuffer {
    pub(crate) fn with_capacity(rows: usize, bytes: usize) -> Self {
        Self { data: Vec::with_capacity(bytes), places: Vec::with_capacity(rows) }
    }

    /// Takes ownership of rows that are serialized as in the `framing` module, without copying them. Returns `None` if
    /// the bytes do not parse.
    pub(crate) fn from_framed(data: Vec<u8>) -> Option<Self> {
        let mut places = Vec::new();
        let mut rest = data.as_slice();
        while !rest.is_empty() {
            places.push(Place::read(&data, &mut rest)?);
        }
        Some(Self { data, places })
    }

    /// Takes ownership of serialized rows without parsing them. The buffer appears empty until some rows are
    /// [selected](Self::select).
    pub(crate) fn unselected(data: Vec<u8>) -> Self {
        Self { data, places: Vec::new() }
    }

    /// Makes the buffer expose only the serialized rows that start at these byte offsets.
    pub(crate) fn select(&mut self, starts: &[u32]) {
        // Prefetch the rows by reading bytes of each. These reads do not depend on each other, so the processor can
        // wait for their cache misses at the same time.
        let byte = |at: u32| self.data.get(at as usize).copied().unwrap_or(0);
        black_box(starts.iter().fold(0, |all, start| all ^ byte(*start) ^ byte(start + 63)));
        self.places.clear();
        self.places
            .extend(starts.iter().filter_map(|start| Place::read(&self.data, &mut &self.data[*start as usize..])));
    }

    #[inline]
    pub(crate) fn push(&mut self, row: Row<'_>) {
        self.data.extend_from_slice(row.key);
        for part in [row.attrs, row.annex] {
            if !part.is_empty() {
                self.data.extend_from_slice(part);
            }
        }
        self.places.push(Place::of(row, self.data.len()));
    }

    pub(crate) fn len(&self) -> usize {
        self.places.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// Makes `row` the only row.
    #[inline]
    pub(crate) fn set(&mut self, row: Row<'_>) {
        self.clear();
        self.push(row);
    }

    pub(crate) fn first(&self) -> Option<Row<'_>> {
        (!self.is_empty()).then(|| self.get(0))
    }

    pub(crate) fn data_bytes(&self) -> usize {
        self.data.len()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.data.capacity() + self.places.capacity() * size_of::<Place>()
    }

    pub(crate) fn clear(&mut self) {
        self.data.clear();
        self.places.clear();
    }

    #[inline]
    pub(crate) fn get(&self, at: usize) -> Row<'_> {
        let place = &self.places[at];
        let (key, rest) = self.data[place.start as usize..].split_at(place.key_len as usize);
        let (attrs, rest) = rest.split_at(place.attrs_len as usize);
        let annex = &rest[..place.annex_len as usize];
        Row { key, logseq: place.logseq, tombstone: place.tombstone, type_tag: place.type_tag, attrs, annex }
    }

    #[inline]
    pub(crate) fn key(&self, at: usize) -> &[u8] {
        self.key_of(&self.places[at])
    }

    #[inline]
    fn key_of(&self, place: &Place) -> &[u8] {
        &self.data[place.start as usize..][..place.key_len as usize]
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = Row<'_>> + Clone {
        (0..self.len()).map(|at| self.get(at))
    }

    /// How many leading rows have a key for which `before` holds.
    pub(crate) fn partition_point(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        self.places.partition_point(|place| before(self.key_of(place)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tests::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn framed_rows_come_back(drawn in prop::collection::vec(any::<(Vec<u8>, u8, u32, bool)>(), 0..50)) {
            let rows: Vec<_> = drawn.iter().map(|&(ref key, logseq, tag, tombstone)| {
                Row { key, logseq: logseq.into(), tombstone, type_tag: tag >> (logseq % 32), attrs: key, annex: b"x" }
            }).collect();
            let mut framed = Vec::new();
            rows.iter().for_each(|row| row.write_framed(&mut framed));
            let read = RowBuffer::from_framed(framed).unwrap();
            prop_assert_eq!(read.iter().collect::<Vec<_>>(), rows);
        }

        #[test]
        fn any_bytes_are_rows_or_refused(bytes in prop::collection::vec(0..6_u8, 0..40)) {
            if let Some(rows) = RowBuffer::from_framed(bytes.clone()) {
                prop_assert!(rows.iter().map(|row| row.raw_bytes()).sum::<usize>() <= bytes.len());
            }
        }
    }
}
