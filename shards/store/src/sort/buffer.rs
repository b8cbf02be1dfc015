//! The in-memory stage of the external sort.

use crate::rows::Row;

/// How many bytes of each key go into the `u128` that rows are first compared by. The other four bytes hold the row's
/// offset.
const HEAD_BYTES: usize = 12;

/// The memory that sorting needs for each row, beyond the row's serialized bytes.
const ROW_BYTES: usize = size_of::<u128>() + size_of::<u32>();

/// Serialized rows, in the order in which they were added. Offsets have 32 bits, so callers keep the buffer far below 4
/// GiB.
#[derive(Default)]
pub(super) struct Buffer {
    framed: Vec<u8>,
    rows: usize,
    first_key: Vec<u8>,
    /// For each byte position up to the length of the shortest key, the bits in which any key differs from `first_key`.
    differences: Vec<u8>,
}

impl Buffer {
    pub(super) fn reserve(&mut self, bytes: usize) {
        self.framed.reserve(bytes);
    }

    pub(super) fn bytes(&self) -> usize {
        self.framed.len() + self.rows * ROW_BYTES
    }

    #[inline]
    pub(super) fn push(&mut self, row: Row<'_>) {
        if self.rows == 0 {
            (self.first_key, self.differences) = (row.key.to_vec(), vec![0; row.key.len()]);
        }
        self.differences.truncate(row.key.len());
        let pairs = self.first_key.iter().zip(row.key);
        self.differences.iter_mut().zip(pairs).for_each(|(seen, (first, this))| *seen |= first ^ this);
        row.write_framed(&mut self.framed);
        self.rows += 1;
    }

    /// Returns the serialized rows, and the offset of each row in (key, logseq) order. The sort is stable.
    pub(super) fn sort(self) -> (Vec<u8>, Vec<u32>) {
        // Give each row a 128-bit sort key, its rank: `HEAD_BYTES` bytes of the row's key, followed by the row's
        // offset. The bytes are taken from the first positions at which not all keys are the same. Sorting the ranks
        // puts most rows in order without reading them. Only rows whose key bytes tie are compared in full.
        let distinguishing = self.distinguishing_bytes();
        let mut rest = &self.framed[..];
        let mut ranks = Vec::with_capacity(self.rows);
        loop {
            let offset = self.framed.len() - rest.len();
            let Some(row) = Row::read_framed(&mut rest) else { break };
            let word = |positions: &[usize]| {
                positions.iter().fold(0, |word, at| word << 8 | u64::from(row.key.get(*at).copied().unwrap_or(0)))
            };
            ranks.push(
                u128::from(word(&distinguishing[..8])) << 64
                    | u128::from(word(&distinguishing[8..]) << 32 | offset as u64),
            );
        }
        ranks.sort_unstable();
        let whole =
            |rank: &u128| Row::read_framed(&mut &self.framed[*rank as u32 as usize..]).map(|row| (row.key, row.logseq));
        for ties in ranks.chunk_by_mut(|a, b| a >> u32::BITS == b >> u32::BITS).filter(|ties| ties.len() > 1) {
            ties.sort_by_key(whole);
        }
        let offsets = ranks.iter().map(|rank| *rank as u32).collect();
        (self.framed, offsets)
    }

    /// Returns the first `HEAD_BYTES` byte positions at which the keys may differ. It skips positions that hold the
    /// same byte in every key, such as a delimiter or text that all ids share.
    fn distinguishing_bytes(&self) -> [usize; HEAD_BYTES] {
        let mut distinguishing = (0..).filter(|at| self.differences.get(*at) != Some(&0));
        std::array::from_fn(|_| distinguishing.next().unwrap_or_default())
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
        fn rows_sort_stably_whichever_bytes_their_keys_share(
            drawn in prop::collection::vec((prop::collection::vec(0..2_u8, 0..24), 0..3_u64), 0..200),
            least_len in 0..40_usize,
        ) {
            // Pad the keys to at least `least_len` bytes, and make every third byte the same in all keys.
            let shaped = |key: Vec<u8>| (0..).zip(key.into_iter().pad_using(least_len, |_| 0)).map(|(at, byte)| if at % 3 == 0 { 7 } else { byte });
            let drawn: Vec<_> = drawn.into_iter().map(|(key, logseq)| (shaped(key).collect_vec(), 100 * logseq)).collect();
            let mut want: Vec<_> = (0..).zip(&drawn).map(|(type_tag, (key, logseq))| {
                Row { key, logseq: *logseq, type_tag, ..Row::default() }
            }).collect();
            let mut buffer = Buffer::default();
            want.iter().for_each(|row| buffer.push(*row));
            let (framed, offsets) = buffer.sort();
            want.sort_by_key(|row| (row.key, row.logseq));
            let read = |offset: &u32| Row::read_framed(&mut &framed[*offset as usize..]).unwrap();
            prop_assert_eq!(offsets.iter().map(read).collect_vec(), want);
        }
    }
}
