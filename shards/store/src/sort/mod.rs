//! An external merge sort, for more rows than memory holds.
//!
//! Each time the buffer fills, it is sorted and written to a temporary file as a *stretch*. The stretches are merged at
//! the end. (Textbooks call them runs, but the store keeps that word for the runs of a keyspace.)

mod buffer;

use std::sync::Arc;

use buffer::Buffer;

use crate::Result;
use crate::merge::{Merge, SortedRows};
use crate::rows::{Row, RowBuffer};
use crate::spill_file::{self, Block, SpillFile};

/// How many bytes of each stretch (a sorted batch of rows on disk) a merge holds in memory at a time.
const BLOCK_BYTES: usize = 256 << 10;

/// How many stretches (sorted batches of rows) may be written to disk before they are merged into one.
const FAN_IN: usize = 128;

/// How many rows are prefetched together when sorted rows are read from memory. Only the offsets are sorted, so
/// consecutive rows are scattered in the buffer.
const PREFETCHED: usize = 64;

/// A stable sort by (key, logseq).
pub(crate) struct Sorter {
    budget: usize,
    buffer: Buffer,
    file: Arc<SpillFile>,
    stretches: Vec<Vec<Block>>,
}

impl Sorter {
    pub(crate) fn new(budget: usize) -> Self {
        Self { budget, buffer: Buffer::default(), file: Arc::default(), stretches: Vec::new() }
    }

    /// Preallocates space for about this many bytes of rows, since growing a large buffer copies it.
    pub(crate) fn reserve(&mut self, bytes: usize) {
        self.buffer.reserve(bytes.min(self.budget));
    }

    #[inline]
    pub(crate) fn push(&mut self, row: Row<'_>) -> Result<()> {
        self.buffer.push(row);
        if self.buffer.bytes() < self.budget { Ok(()) } else { self.spill() }
    }

    /// Sorts the buffered rows and writes them to disk as one batch, called a stretch. If there are already `FAN_IN`
    /// stretches, merges those and the buffered rows into a single stretch instead.
    fn spill(&mut self) -> Result<()> {
        let mut sorted = match self.stretches.len() < FAN_IN {
            true => Merge::new(vec![self.take_buffered()?], false),
            false => std::mem::replace(self, Self::new(self.budget)).finish()?,
        };
        let mut blocks = Vec::new();
        let mut framed = Vec::new();
        while let Some(row) = sorted.row() {
            row.write_framed(&mut framed);
            sorted.advance()?;
            if framed.len() >= BLOCK_BYTES.min(self.budget) || sorted.row().is_none() {
                blocks.push(self.file.append(&framed)?);
                framed.clear();
            }
        }
        self.stretches.push(blocks);
        drop(sorted);
        self.reserve(self.budget);
        Ok(())
    }

    fn take_buffered(&mut self) -> Result<Stretch> {
        let (framed, offsets) = std::mem::take(&mut self.buffer).sort();
        Stretch::open(RowBuffer::unselected(framed), Rest::Scattered { offsets, taken: 0 })
    }

    pub(crate) fn finish(mut self) -> Result<Sorted> {
        let open = |blocks: Vec<Block>| {
            Stretch::open(RowBuffer::default(), Rest::Spilled(Arc::clone(&self.file), blocks.into_iter()))
        };
        let mut stretches = std::mem::take(&mut self.stretches).into_iter().map(open).collect::<Result<Vec<_>>>()?;
        stretches.push(self.take_buffered()?);
        Ok(Merge::new(stretches, false))
    }
}

pub(crate) type Sorted = Merge<Stretch>;

/// A cursor over one sorted batch of rows, in memory or on disk. `rows` holds the next few rows, and `rest` says where
/// the others are.
pub(crate) struct Stretch {
    rows: RowBuffer,
    at: usize,
    rest: Rest,
}

enum Rest {
    /// The remaining rows are in the same buffer as `rows`, at these offsets.
    Scattered {
        offsets: Vec<u32>,
        taken: usize,
    },
    Spilled(Arc<SpillFile>, std::vec::IntoIter<Block>),
}

impl Stretch {
    fn open(rows: RowBuffer, rest: Rest) -> Result<Self> {
        let mut stretch = Self { rows, at: 0, rest };
        stretch.refill().map(|()| stretch)
    }

    fn refill(&mut self) -> Result<()> {
        self.at = 0;
        match &mut self.rest {
            Rest::Scattered { offsets, taken } => {
                let end = offsets.len().min(*taken + PREFETCHED);
                self.rows.select(&offsets[std::mem::replace(taken, end)..end]);
            }
            Rest::Spilled(file, blocks) => {
                let mut framed = Vec::new();
                blocks.next().into_iter().try_for_each(|block| file.read(block, &mut framed))?;
                self.rows = RowBuffer::from_framed(framed).ok_or_else(spill_file::changed)?;
            }
        }
        Ok(())
    }
}

impl SortedRows for Stretch {
    #[inline(always)]
    fn row(&self) -> Option<Row<'_>> {
        (self.at < self.rows.len()).then(|| self.rows.get(self.at))
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        self.at += 1;
        if self.at < self.rows.len() { Ok(()) } else { self.refill() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_stable_however_often_the_sort_spills() {
        let keys: Vec<[u8; 1]> = (0..2_000_u32).map(|n| [(n * 37 % 101) as u8]).collect();
        let rows: Vec<_> = (0..).zip(&keys).map(|(type_tag, key)| Row { key, type_tag, ..Row::default() }).collect();
        let mut want = rows.clone();
        want.sort_by_key(|row| row.key);
        for budget in [100, 5_000, 1 << 20] {
            let mut sorter = Sorter::new(budget);
            rows.iter().for_each(|row| sorter.push(*row).unwrap());
            assert!(sorter.stretches.len() <= FAN_IN);
            let mut sorted = sorter.finish().unwrap();
            for row in &want {
                assert_eq!(sorted.row(), Some(*row));
                sorted.advance().unwrap();
            }
            assert_eq!(sorted.row(), None);
        }
    }
}
