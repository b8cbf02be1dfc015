//! Stored rows in memory, and the framing that holds them inside a slot or a spill file.
//!
//! ```text
//! varint logseq | varint (type tag << 1 | tombstone) | varint lengths of key, attrs and annex | their bytes
//! ```

use prost::encoding::{decode_varint, encode_varint};

/// One version or tombstone, of any family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Row<'a> {
    pub key: &'a [u8],
    /// In a segment, the offset from the first logseq of its run.
    pub logseq: u64,
    pub tombstone: bool,
    /// An artifact's type. An edge's is in its key.
    pub type_tag: u32,
    /// Canonical JSON, or empty for `{}`.
    pub attrs: &'a [u8],
    /// For an artifact, where its content is.
    pub annex: &'a [u8],
}

impl Row<'_> {
    pub(crate) fn raw_bytes(&self) -> usize {
        self.key.len() + self.attrs.len() + self.annex.len()
    }

    pub(crate) fn write_framed(&self, out: &mut Vec<u8>) {
        encode_varint(self.logseq, out);
        encode_varint(u64::from(self.type_tag) << 1 | u64::from(self.tombstone), out);
        let parts = [self.key, self.attrs, self.annex];
        parts.iter().for_each(|part| encode_varint(part.len() as u64, out));
        parts.iter().for_each(|part| out.extend_from_slice(part));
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

/// Rows in one arena. Callers keep it far below 4 GiB.
#[derive(Debug, Default)]
pub(crate) struct Rows {
    data: Vec<u8>,
    places: Vec<Place>,
}

impl Rows {
    pub(crate) fn with_capacity(rows: usize, bytes: usize) -> Self {
        Self { data: Vec::with_capacity(bytes), places: Vec::with_capacity(rows) }
    }

    /// Takes over framed rows without copying them, or returns `None` if the framing is broken.
    pub(crate) fn from_framed(data: Vec<u8>) -> Option<Self> {
        let mut places = Vec::new();
        let mut rest = data.as_slice();
        while !rest.is_empty() {
            let mut number = || decode_varint(&mut rest).ok();
            let (logseq, tagged) = (number()?, number()?);
            let mut length = || u32::try_from(number()?).ok();
            let (key_len, attrs_len, annex_len) = (length()?, length()?, length()?);
            let start = u32::try_from(data.len() - rest.len()).ok()?;
            rest = rest.get(key_len as usize + attrs_len as usize + annex_len as usize..)?;
            let (type_tag, tombstone) = ((tagged >> 1) as u32, tagged & 1 == 1);
            places.push(Place { logseq, start, key_len, attrs_len, annex_len, type_tag, tombstone });
        }
        Some(Self { data, places })
    }

    #[inline]
    pub(crate) fn push(&mut self, row: Row<'_>) {
        self.places.push(Place {
            logseq: row.logseq,
            start: self.data.len() as u32,
            key_len: row.key.len() as u32,
            attrs_len: row.attrs.len() as u32,
            annex_len: row.annex.len() as u32,
            type_tag: row.type_tag,
            tombstone: row.tombstone,
        });
        [row.key, row.attrs, row.annex].iter().for_each(|part| self.data.extend_from_slice(part));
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

    /// The bytes that the rows fill, which is less than [`Self::heap_bytes`].
    pub(crate) fn used_bytes(&self) -> usize {
        self.data.len() + self.places.len() * size_of::<Place>()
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

    /// Lets `edit` change each row's key, logseq and type tag in place.
    pub(crate) fn try_edit<E>(
        &mut self,
        mut edit: impl FnMut(&mut [u8], &mut u64, &mut u32) -> Result<(), E>,
    ) -> Result<(), E> {
        self.places.iter_mut().try_for_each(|place| {
            let key = &mut self.data[place.start as usize..][..place.key_len as usize];
            edit(key, &mut place.logseq, &mut place.type_tag)
        })
    }

    /// Sorts by (key, logseq), keeping the order of equal rows.
    pub(crate) fn sort(&mut self) {
        // Most comparisons are settled by 16 bytes held beside the index, with no visit to the arena.
        let Some(first) = self.places.first().map(|place| self.key_of(place)) else { return };
        let shared = self.places.iter().fold(first.len(), |shared, place| {
            let key = self.key_of(place);
            match key.starts_with(&first[..shared]) {
                true => shared,
                false => first.iter().zip(key).take_while(|(a, b)| a == b).count(),
            }
        });
        let head = |key: &[u8]| {
            let (mut head, rest) = ([0; 16], &key[shared..]);
            let taken = rest.len().min(16);
            head[..taken].copy_from_slice(&rest[..taken]);
            let head = u128::from_be_bytes(head);
            ((head >> 64) as u64, head as u64)
        };
        let mut order: Vec<_> = (0..self.len()).map(|at| (head(self.key(at)), at as u32)).collect();
        order.sort_unstable_by_key(|(head, _)| *head);
        for ties in order.chunk_by_mut(|a, b| a.0 == b.0) {
            ties.sort_unstable_by_key(|(_, at)| (self.key(*at as usize), self.places[*at as usize].logseq, *at));
        }
        self.places = order.iter().map(|(_, at)| self.places[*at as usize]).collect();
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
        fn framed_rows_come_back_and_sort_stably(
            drawn in prop::collection::vec((prop::collection::vec(0..2_u8, 0..24), 0..3_u64, any::<bool>()), 0..200)
        ) {
            let mut want: Vec<Row<'_>> = (0..).zip(&drawn).map(|(type_tag, (key, logseq, tombstone))| {
                Row { key, logseq: *logseq, tombstone: *tombstone, type_tag, attrs: key, annex: b"x" }
            }).collect();
            let mut framed = Vec::new();
            want.iter().for_each(|row| row.write_framed(&mut framed));
            let mut rows = Rows::from_framed(framed).unwrap();
            rows.sort();
            want.sort_by_key(|row| (row.key, row.logseq));
            prop_assert_eq!(rows.iter().collect::<Vec<_>>(), want);
        }

        #[test]
        fn any_bytes_are_rows_or_refused(bytes in prop::collection::vec(0..6_u8, 0..40)) {
            if let Some(rows) = Rows::from_framed(bytes.clone()) {
                prop_assert!(rows.iter().map(|row| row.raw_bytes()).sum::<usize>() <= bytes.len());
            }
        }
    }
}
