//! Numbering texts, so that two have the same number exactly when they are equal.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use rayon::prelude::*;

use crate::limits::MAX_ROWS;
use crate::{NettingError, Result};

/// Numbers texts from 0 in the order in which they first come, which the hasher's seed cannot change.
pub(super) struct Interner {
    hasher: RandomState,
    table: HashTable<Slot>,
    bytes: Vec<u8>,
    /// Text `i` is `bytes[bounds[i]..bounds[i + 1]]`.
    bounds: Vec<usize>,
}

/// The hash is kept so that growing the table reads no text.
#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    id: u32,
}

/// The table takes a slot's place from the low bits of a hash, and its tag from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Interner {
    pub fn new() -> Self {
        Self { hasher: RandomState::default(), table: HashTable::new(), bytes: Vec::new(), bounds: vec![0] }
    }

    pub fn intern(&mut self, text: &str) -> Result<u32> {
        let (text, next) = (text.as_bytes(), self.table.len());
        let hash = self.hasher.hash_one(text) as u32;
        let Self { table, bytes, bounds, .. } = self;
        let same =
            |slot: &Slot| slot.hash == hash && bytes[bounds[slot.id as usize]..bounds[slot.id as usize + 1]] == *text;
        match table.entry(widen(hash), same, |slot| widen(slot.hash)) {
            Entry::Occupied(slot) => Ok(slot.get().id),
            Entry::Vacant(_) if next == MAX_ROWS => {
                Err(NettingError::Refused(format!("a lane has more than the limit of {MAX_ROWS} different tokens")))
            }
            Entry::Vacant(slot) => {
                slot.insert(Slot { hash, id: next as u32 });
                bytes.extend_from_slice(text);
                bounds.push(bytes.len());
                Ok(next as u32)
            }
        }
    }

    /// For each number, the rank of its text in the order of bytes.
    pub fn ranks(&self) -> Vec<u32> {
        let texts = self.bounds.windows(2).map(|bounds| &self.bytes[bounds[0]..bounds[1]]);
        let mut sorted: Vec<(&[u8], u32)> = texts.zip(0..).collect();
        sorted.par_sort_unstable();
        let mut ranks = vec![0; sorted.len()];
        for ((_, id), rank) in sorted.into_iter().zip(0..) {
            ranks[id as usize] = rank;
        }
        ranks
    }
}
