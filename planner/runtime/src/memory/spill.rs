//! The disk space to which a node's queries spill.
//!
//! All spills share one file in `TMPDIR`, and each is a list of that file's blocks. The file has no name, so nothing is
//! left behind if the node is killed. It takes one descriptor, however many spills there are.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use backsight_memory::Size;
use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::{SpillFile, SpillWriter, TempFileFactory};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use crate::{QueryError, check_interrupt};

const BLOCK_BYTES: u64 = 64 << 10;

/// The space for spills. Clones are the same space.
#[derive(Clone, Debug)]
pub(crate) struct SpillSpace {
    limit: u64,
    blocks: Arc<Mutex<Blocks>>,
}

#[derive(Debug, Default)]
struct Blocks {
    /// The file exists only while some block is in use.
    file: Option<Arc<File>>,
    /// How many blocks the file has.
    count: u64,
    free: BTreeSet<u64>,
}

fn disk_error(error: io::Error) -> QueryError {
    QueryError::Exhausted(format!("cannot spill to the temporary folder (TMPDIR): {error}"))
}

impl SpillSpace {
    pub(crate) fn new(limit: u64) -> Self {
        Self { limit, blocks: Arc::default() }
    }

    /// The bytes that spills now take.
    pub(crate) fn used(&self) -> u64 {
        let blocks = self.blocks.lock();
        (blocks.count - blocks.free.len() as u64) * BLOCK_BYTES
    }

    /// Takes the first free block, and returns the file and the block's number.
    fn allocate(&self) -> crate::Result<(Arc<File>, u64)> {
        let Blocks { file, count, free } = &mut *self.blocks.lock();
        if free.is_empty() && (*count + 1) * BLOCK_BYTES > self.limit {
            let limit = Size(self.limit as usize);
            return Err(QueryError::Exhausted(format!(
                "the query needs more disk than --spill-limit ({limit}) allows"
            )));
        }
        let file = match file {
            Some(file) => file,
            none => none.insert(Arc::new(tempfile::tempfile().map_err(disk_error)?)),
        };
        let block = free.pop_first().unwrap_or(*count);
        *count = (*count).max(block + 1);
        Ok((Arc::clone(file), block))
    }

    /// Frees some blocks, and gives those at the end of the file back to the file system.
    fn release(&self, released: &[u64]) {
        let Blocks { file, count, free } = &mut *self.blocks.lock();
        free.extend(released);
        let before = *count;
        while *count > 0 && free.remove(&(*count - 1)) {
            *count -= 1;
        }
        if *count == 0 {
            *file = None;
        } else if let Some(file) = file.as_ref().filter(|_| *count < before) {
            // If the file cannot be shortened, its space is freed a little later, with the whole file.
            let _ = file.set_len(*count * BLOCK_BYTES);
        }
    }
}

impl TempFileFactory for SpillSpace {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let contents = Contents { space: self.clone(), file: None, blocks: Vec::new(), bytes: 0 };
        Ok(Arc::new(Spill(Arc::new(Mutex::new(contents)))))
    }
}

/// One sequence of bytes, which can be appended to and read at the same time. Clones are the same spill.
#[derive(Clone)]
struct Spill(Arc<Mutex<Contents>>);

struct Contents {
    space: SpillSpace,
    file: Option<Arc<File>>,
    blocks: Vec<u64>,
    bytes: u64,
}

impl Contents {
    /// The file, the place in it of the spill's byte `at`, and how many bytes follow there before the block ends.
    fn locate(&self, at: u64) -> Option<(&File, u64, u64)> {
        let block = self.blocks.get((at / BLOCK_BYTES) as usize)?;
        Some((self.file.as_deref()?, block * BLOCK_BYTES + at % BLOCK_BYTES, BLOCK_BYTES - at % BLOCK_BYTES))
    }

    /// Appends as many of `bytes` as fit in one block, and returns how many that was.
    fn append(&mut self, bytes: &[u8]) -> crate::Result<usize> {
        loop {
            if let Some((file, offset, room)) = self.locate(self.bytes) {
                let fitting = &bytes[..bytes.len().min(room as usize)];
                file.write_all_at(fitting, offset).map_err(disk_error)?;
                self.bytes += fitting.len() as u64;
                return Ok(fitting.len());
            }
            let (file, block) = self.space.allocate()?;
            self.file = Some(file);
            self.blocks.push(block);
        }
    }

    /// Reads from byte `at` to the end of its block. Returns `None` at the end of the spill.
    fn read(&self, at: u64) -> crate::Result<Option<Bytes>> {
        let Some((file, offset, room)) = self.locate(at).filter(|_| at < self.bytes) else { return Ok(None) };
        let mut bytes = vec![0; room.min(self.bytes - at) as usize];
        file.read_exact_at(&mut bytes, offset).map_err(disk_error)?;
        Ok(Some(bytes.into()))
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        self.space.release(&self.blocks);
    }
}

impl SpillFile for Spill {
    fn size(&self) -> Option<u64> {
        Some(self.0.lock().bytes)
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let next = |(spill, at): (Self, u64)| async move {
            check_interrupt()?;
            let bytes = spill.0.lock().read(at)?;
            Ok(bytes.map(|bytes| (at + bytes.len() as u64, bytes)).map(|(end, bytes)| (bytes, (spill, end))))
        };
        Ok(stream::try_unfold((self.clone(), 0), next).boxed())
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(self.clone()))
    }
}

impl Write for Spill {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        check_interrupt().and_then(|()| self.0.lock().append(bytes)).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Spill {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use datafusion::error::DataFusionError;
    use futures::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn spills_that_are_written_by_turns_keep_their_own_bytes() {
        let space = SpillSpace::new(u64::MAX);
        let spills = [(); 2].map(|()| space.create_temp_file("").unwrap());
        let piece = |spill: usize, turn: usize| vec![(2 * turn + spill) as u8; 10_007];
        for turn in 0..50 {
            (0..2).for_each(|at| spills[at].open_writer().unwrap().write_all(&piece(at, turn)).unwrap());
        }
        for (at, spill) in spills.into_iter().enumerate().rev() {
            let read: Vec<_> = spill.read_stream().unwrap().try_collect().await.unwrap();
            assert!(read.concat().into_iter().eq((0..50).flat_map(|turn| piece(at, turn))));
        }
        assert_eq!(space.used(), 0);
    }

    #[test]
    fn the_limit_is_on_what_is_held_at_once() {
        let space = SpillSpace::new(4 * BLOCK_BYTES);
        let spill = |blocks: u64| {
            let mut writer = space.create_temp_file("").unwrap().open_writer().unwrap();
            writer.write_all(&vec![0; (blocks * BLOCK_BYTES) as usize]).map(|()| writer)
        };
        let (first, _second) = (spill(3).unwrap(), spill(1).unwrap());
        let refusal = QueryError::from(DataFusionError::from(spill(1).err().unwrap()));
        assert!(matches!(refusal, QueryError::Exhausted(text) if text.contains("--spill-limit")));
        drop(first);
        assert!(spill(3).is_ok());
    }
}
