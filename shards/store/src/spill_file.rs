//! A temporary file of blocks.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Result, StoreError};

/// Some bytes in a [`SpillFile`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    offset: u64,
    bytes: usize,
}

/// An unnamed temporary file. It is created on first use, and cannot outlive the process.
#[derive(Debug, Default)]
pub(crate) struct SpillFile {
    file: Mutex<Option<Arc<File>>>,
    end: Mutex<u64>,
}

impl SpillFile {
    pub(crate) fn append(&self, bytes: &[u8]) -> Result<Block> {
        let mut end = self.end.lock();
        let block = Block { offset: *end, bytes: bytes.len() };
        self.with_file(|file| file.write_all_at(bytes, block.offset))?;
        *end += bytes.len() as u64;
        Ok(block)
    }

    /// Reads a block into `buffer`, replacing its contents.
    pub(crate) fn read(&self, block: Block, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.resize(block.bytes, 0);
        self.with_file(|file| file.read_exact_at(buffer, block.offset))
    }

    fn with_file(&self, act: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        let file = match &mut *self.file.lock() {
            Some(file) => Ok(Arc::clone(file)),
            none => tempfile::tempfile().map(|file| Arc::clone(none.insert(Arc::new(file)))),
        };
        file.and_then(|file| act(&file)).map_err(|error| {
            StoreError::unavailable(format_args!("use a temporary file in {}", std::env::temp_dir().display()), error)
        })
    }
}

/// The error for a block that is not as it was written.
pub(crate) fn changed() -> StoreError {
    StoreError::unavailable("read a temporary file", "it has changed")
}
