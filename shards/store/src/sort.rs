//! Sorts more rows than memory holds, through a temporary file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::merge::{Merge, Source};
use crate::rows::{Row, Rows};
use crate::{Result, StoreError};

/// What a merge holds of each sorted stretch at a time.
const BLOCK_BYTES: usize = 256 << 10;

/// Stretches that are merged at once.
const FAN_IN: usize = 128;

/// Rows of a stretch that are brought into the processor's cache together. A sort leaves them scattered.
const PREFETCHED: usize = 64;

/// Framed rows in a [`SpillFile`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    offset: u64,
    bytes: usize,
}

/// A nameless file that is made on first use and goes with the process.
#[derive(Debug, Default)]
pub(crate) struct SpillFile(Mutex<Option<File>>);

impl SpillFile {
    pub(crate) fn append(&self, framed: &[u8]) -> Result<Block> {
        self.with_file(|file| {
            let offset = file.seek(SeekFrom::End(0))?;
            file.write_all(framed).map(|()| Block { offset, bytes: framed.len() })
        })
    }

    pub(crate) fn read(&self, block: Block) -> Result<Rows> {
        let mut framed = Vec::with_capacity(block.bytes);
        let read = self.with_file(|file| {
            file.seek(SeekFrom::Start(block.offset))?;
            file.take(block.bytes as u64).read_to_end(&mut framed)
        })?;
        Rows::from_framed(framed)
            .filter(|_| read == block.bytes)
            .ok_or_else(|| StoreError::unavailable("read a temporary file", "it has changed"))
    }

    fn with_file<T>(&self, act: impl FnOnce(&mut File) -> io::Result<T>) -> Result<T> {
        let outcome = match &mut *self.0.lock() {
            Some(file) => act(file),
            none => tempfile::tempfile().and_then(|file| act(none.insert(file))),
        };
        outcome.map_err(|error| {
            StoreError::unavailable(format_args!("use a temporary file in {}", std::env::temp_dir().display()), error)
        })
    }
}

/// A stable sort by (key, logseq).
pub(crate) struct Sorter {
    budget: usize,
    rows: Rows,
    file: Arc<SpillFile>,
    stretches: Vec<Vec<Block>>,
}

impl Sorter {
    pub(crate) fn new(budget: usize) -> Self {
        Self { budget, rows: Rows::default(), file: Arc::default(), stretches: Vec::new() }
    }

    #[inline]
    pub(crate) fn push(&mut self, row: Row<'_>) -> Result<()> {
        self.rows.push(row);
        if self.rows.used_bytes() < self.budget { Ok(()) } else { self.spill() }
    }

    pub(crate) fn push_all(&mut self, rows: &Rows) -> Result<()> {
        self.rows.append(rows);
        if self.rows.used_bytes() < self.budget { Ok(()) } else { self.spill() }
    }

    /// Writes out the buffered rows; or, once there are too many stretches, everything as one.
    fn spill(&mut self) -> Result<()> {
        let mut sorted = match self.stretches.len() < FAN_IN {
            true => Merge::new(vec![self.take_buffered()], false),
            false => std::mem::replace(self, Self::new(self.budget)).finish()?,
        };
        let (mut blocks, mut framed) = (Vec::new(), Vec::new());
        while let Some(row) = sorted.row() {
            row.write_framed(&mut framed);
            sorted.advance()?;
            if framed.len() >= BLOCK_BYTES.min(self.budget) || sorted.row().is_none() {
                blocks.push(self.file.append(&framed)?);
                framed.clear();
            }
        }
        self.stretches.push(blocks);
        Ok(())
    }

    fn take_buffered(&mut self) -> Stretch {
        let mut rows = std::mem::take(&mut self.rows);
        rows.sort();
        Stretch { rows, at: 0, file: Arc::clone(&self.file), blocks: Vec::new().into_iter() }
    }

    pub(crate) fn finish(mut self) -> Result<Sorted> {
        let open = |blocks: Vec<Block>| {
            let file = Arc::clone(&self.file);
            let mut stretch = Stretch { rows: Rows::default(), at: 0, file, blocks: blocks.into_iter() };
            stretch.refill().map(|()| stretch)
        };
        let mut stretches = std::mem::take(&mut self.stretches).into_iter().map(open).collect::<Result<Vec<_>>>()?;
        stretches.push(self.take_buffered());
        Ok(Merge::new(stretches, false))
    }
}

pub(crate) type Sorted = Merge<Stretch>;

/// Sorted rows, of which one block is in memory.
pub(crate) struct Stretch {
    rows: Rows,
    at: usize,
    file: Arc<SpillFile>,
    blocks: std::vec::IntoIter<Block>,
}

impl Stretch {
    fn refill(&mut self) -> Result<()> {
        if let Some(block) = self.blocks.next() {
            (self.rows, self.at) = (self.file.read(block)?, 0);
        }
        Ok(())
    }
}

impl Source for Stretch {
    #[inline(always)]
    fn row(&self) -> Option<Row<'_>> {
        (self.at < self.rows.len()).then(|| self.rows.get(self.at))
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        self.at += 1;
        if self.at.is_multiple_of(PREFETCHED) {
            self.rows.prefetch(self.at..self.at + PREFETCHED);
        }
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
