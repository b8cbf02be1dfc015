//! Stored rows in memory, and the framing that holds them inside a slot or a spill file.
//!
//! ```text
//! varint logseq | varint (type tag << 1 | tombstone) | varint lengths of key, attrs and annex | their bytes
//! ```

use std::hint::black_box;
use std::ops::Range;

use prost::encoding::{decode_varint, encode_varint};

/// Bytes of each key that a sort holds beside a row's position.
const HEAD_BYTES: usize = 12;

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

    #[inline]
    pub(crate) fn write_framed(&self, out: &mut Vec<u8>) {
        let [key, attrs, annex] = [self.key, self.attrs, self.annex].map(|part| part.len() as u64);
        let numbers = [self.logseq, u64::from(self.type_tag) << 1 | u64::from(self.tombstone), key, attrs, annex];
        match numbers.iter().fold(0, |all, number| all | number) {
            ..0x80 => out.extend_from_slice(&numbers.map(|number| number as u8)),
            _ => numbers.into_iter().for_each(|number| encode_varint(number, out)),
        }
        self.write_parts(out);
    }

    #[inline]
    fn write_parts(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.key);
        [self.attrs, self.annex]
            .into_iter()
            .filter(|part| !part.is_empty())
            .for_each(|part| out.extend_from_slice(part));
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
        row.write_parts(&mut self.data);
    }

    /// Adds all of `other`, with whatever lies between its rows.
    pub(crate) fn append(&mut self, other: &Self) {
        let offset = self.data.len() as u32;
        self.places.extend(other.places.iter().map(|place| Place { start: place.start + offset, ..*place }));
        self.data.extend_from_slice(&other.data);
    }

    /// Drops the row that was pushed last.
    pub(crate) fn pop(&mut self) {
        if let Some(last) = self.places.pop() {
            self.data.truncate(last.start as usize);
        }
    }

    #[inline]
    pub(crate) fn last(&self) -> Option<Row<'_>> {
        self.len().checked_sub(1).map(|last| self.get(last))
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

    /// Reads a byte at each end of these rows. Their cache misses then overlap, where one row at a time would wait for each.
    pub(crate) fn prefetch(&self, rows: Range<usize>) {
        let places = &self.places[rows.start..rows.end.min(self.len())];
        let byte = |at: u32| self.data.get(at as usize).copied().unwrap_or(0);
        black_box(places.iter().fold(0, |all, place| all ^ byte(place.start) ^ byte(place.start + place.key_len)));
    }

    /// Sorts by (key, logseq), keeping the order of equal rows.
    pub(crate) fn sort(&mut self) {
        // Most comparisons are settled by one integer, with no visit to the arena: the key's first telling bytes, and
        // below them the row's position.
        let telling = self.telling_bytes();
        let rank = |(at, place): (u32, &Place)| {
            let key = self.key_of(place);
            let head = telling.map(|at| key.get(at).copied().unwrap_or(0));
            let mut rank = [0; 16];
            rank[..HEAD_BYTES].copy_from_slice(&head);
            u128::from_be_bytes(rank) | u128::from(at)
        };
        let mut order: Vec<_> = (0..).zip(&self.places).map(rank).collect();
        order.sort_unstable();
        let mut places: Vec<_> = order.iter().map(|rank| self.places[*rank as u32 as usize]).collect();
        let mut rest = places.as_mut_slice();
        for ties in order.chunk_by(|a, b| a >> u32::BITS == b >> u32::BITS) {
            let tied;
            (tied, rest) = rest.split_at_mut(ties.len());
            tied.sort_by_key(|place| (self.key_of(place), place.logseq));
        }
        self.places = places;
    }

    /// The first positions at which the keys are not all alike. Those between them are framing, or shared by all ids.
    fn telling_bytes(&self) -> [usize; HEAD_BYTES] {
        let first = self.first().map_or(&[][..], |row| row.key);
        let mut differences = vec![0; first.len()];
        for key in self.places.iter().map(|place| self.key_of(place)) {
            differences.truncate(key.len());
            differences.iter_mut().zip(first.iter().zip(key)).for_each(|(seen, (a, b))| *seen |= a ^ b);
        }
        let mut telling = (0..).filter(|at| differences.get(*at) != Some(&0));
        std::array::from_fn(|_| telling.next().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use proptest::prelude::*;

    use super::*;
    use crate::tests::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn framed_rows_come_back_and_sort_stably(
            drawn in prop::collection::vec((prop::collection::vec(0..2_u8, 0..24), 0..3_u64, any::<bool>()), 0..200),
            least_len in 0..40_usize,
        ) {
            // Keys of some length, in which every third byte is the same.
            let framed = |key: Vec<u8>| (0..).zip(key.into_iter().pad_using(least_len, |_| 0)).map(|(at, byte)| if at % 3 == 0 { 7 } else { byte });
            let drawn: Vec<_> = drawn.into_iter().map(|(key, logseq, tombstone)| (framed(key).collect_vec(), 100 * logseq, tombstone)).collect();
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
