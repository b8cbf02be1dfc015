//! Interning: gives each distinct text a number, so that the solver compares integers.
//!
//! With a million texts, a look-up causes three cache misses, each of which must wait for the one before: the hash
//! table's slot, the text's offsets, and the text's bytes. The table uses plain linear probing, so that this memory can
//! be prefetched for many look-ups at once.

use std::hash::BuildHasher;
use std::hint::black_box;

use arrow::array::{Array, Int64Array, StringArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use foldhash::quality::RandomState;
use rayon::prelude::*;

use crate::limits::MAX_ROWS;
use crate::{NettingError, Result};

/// How many look-ups are prefetched together.
const PREFETCH_TEXTS: usize = 64;

/// A table with at most this many slots fits in the processor's cache, and needs no prefetching.
const CACHED_SLOTS: usize = 1 << 15;

/// Numbers texts from 0 in order of first appearance, so the numbers do not depend on the hasher's seed.
pub(super) struct Interner {
    hasher: RandomState,
    /// The count of slots is a power of two, and at most half are in use.
    slots: Vec<Slot>,
    bytes: Vec<u8>,
    /// Text `i` is `bytes[bounds[i]..bounds[i + 1]]`.
    bounds: Vec<usize>,
}

/// An entry of the hash table. It stores the hash, so that skipping a non-matching slot and growing the table do not
/// need to read the text.
#[derive(Clone, Copy, PartialEq)]
struct Slot {
    hash: u32,
    id: u32,
}

const EMPTY: Slot = Slot { hash: 0, id: u32::MAX };

impl Interner {
    pub fn new() -> Self {
        Self { hasher: RandomState::default(), slots: vec![EMPTY; 16], bytes: Vec::new(), bounds: vec![0] }
    }

    pub fn intern(&mut self, text: &str) -> Result<u32> {
        self.intern_hashed(text, self.hash(text))
    }

    /// Trims and interns each text. Returns each text's number plus one, or null if the text is blank.
    pub fn keys(&mut self, texts: &StringArray) -> Result<Int64Array> {
        let mut keys = vec![0; texts.len()];
        for (first, keys) in (0..).step_by(PREFETCH_TEXTS).zip(keys.chunks_mut(PREFETCH_TEXTS)) {
            let mut trimmed = [""; PREFETCH_TEXTS];
            let mut hashes = [0; PREFETCH_TEXTS];
            for at in (0..keys.len()).filter(|at| texts.is_valid(first + at)) {
                trimmed[at] = trim(texts.value(first + at));
                hashes[at] = self.hash(trimmed[at]);
            }
            if self.slots.len() > CACHED_SLOTS {
                self.prefetch(&hashes);
            }
            for (at, key) in keys.iter_mut().enumerate().filter(|(at, _)| !trimmed[*at].is_empty()) {
                *key = i64::from(self.intern_hashed(trimmed[at], hashes[at])?) + 1;
            }
        }
        let present = BooleanBuffer::collect_bool(keys.len(), |row| keys[row] != 0);
        Ok(Int64Array::new(keys.into(), Some(NullBuffer::new(present)).filter(|nulls| nulls.null_count() > 0)))
    }

    /// Maps each text's number to the text's rank when all the texts are sorted bytewise.
    pub fn ranks(&self) -> Vec<u32> {
        let mut sorted: Vec<(&[u8], u32)> = (0..self.len() as u32).map(|id| (self.text(id), id)).collect();
        sorted.par_sort_unstable();
        let mut ranks = vec![0; sorted.len()];
        for ((_, id), rank) in sorted.into_iter().zip(0..) {
            ranks[id as usize] = rank;
        }
        ranks
    }

    fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    fn text(&self, id: u32) -> &[u8] {
        &self.bytes[self.bounds[id as usize]..self.bounds[id as usize + 1]]
    }

    fn hash(&self, text: &str) -> u32 {
        self.hasher.hash_one(text) as u32
    }

    /// Returns the slot where probing for `hash` starts. The slot comes from the hash's high bits, so that when the
    /// table grows, copying the old slots in order also fills the new table in order.
    fn home(&self, hash: u32) -> usize {
        ((u128::from(hash) * self.slots.len() as u128) >> 32) as usize
    }

    /// Probes from the hash's `home` slot, and returns the index of the first slot that is empty or satisfies `wanted`.
    fn probe(&self, hash: u32, wanted: impl Fn(Slot) -> bool) -> usize {
        let mut at = self.home(hash);
        while self.slots[at] != EMPTY && !wanted(self.slots[at]) {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    /// Loads the memory that looking up these hashes will most likely need. The loads in each loop are independent, so
    /// their misses overlap.
    fn prefetch(&self, hashes: &[u32; PREFETCH_TEXTS]) {
        black_box(hashes.map(|hash| self.slots[self.home(hash)].id));
        let found = hashes.map(|hash| self.slots[self.probe(hash, |slot| slot.hash == hash)].id as usize);
        let starts = found.map(|id| self.bounds[id.min(self.len())]);
        black_box(starts.map(|start| self.bytes.get(start).copied()));
    }

    #[inline]
    fn intern_hashed(&mut self, text: &str, hash: u32) -> Result<u32> {
        let at = self.probe(hash, |slot| slot.hash == hash && self.text(slot.id) == text.as_bytes());
        if self.slots[at] != EMPTY {
            return Ok(self.slots[at].id);
        }
        if self.len() == MAX_ROWS {
            return Err(NettingError::Refused(format!(
                "a lane has more than the limit of {MAX_ROWS} different tokens"
            )));
        }
        let id = self.len() as u32;
        self.slots[at] = Slot { hash, id };
        self.bytes.extend_from_slice(text.as_bytes());
        self.bounds.push(self.bytes.len());
        if 2 * self.len() > self.slots.len() {
            self.grow();
        }
        Ok(id)
    }

    fn grow(&mut self) {
        let larger = vec![EMPTY; 2 * self.slots.len()];
        for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|slot| *slot != EMPTY) {
            let at = self.probe(slot.hash, |_| false);
            self.slots[at] = slot;
        }
    }
}

#[inline]
fn trim(text: &str) -> &str {
    if let [b'!'..=b'~', .., b'!'..=b'~'] = text.as_bytes() { text } else { text.trim() }
}
