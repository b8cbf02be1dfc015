//! Random access to a file's bytes, for several readers at once.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

/// Random access to a file's bytes, wherever they are stored.
pub trait ReadAt: Send + Sync {
    /// Reads bytes from `position` into `buffer`, and returns their count. The count is 0 at the end of the file.
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize>;

    /// The file's size in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Returns the local file that holds the bytes, if there is one. If there is none, callers assume that seeking is
    /// slow, and that only reading from start to end is fast.
    fn as_file(&self) -> Option<&File> {
        None
    }
}

impl ReadAt for File {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, position)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn as_file(&self) -> Option<&File> {
        Some(self)
    }
}

/// A file's bytes, and a position in them. Each clone has a position of its own.
#[derive(Clone)]
pub(super) struct Handle {
    pub bytes: Arc<dyn ReadAt>,
    position: u64,
}

impl Handle {
    pub fn new(bytes: impl ReadAt + 'static) -> Self {
        Self { bytes: Arc::new(bytes), position: 0 }
    }

    /// A handle on the same file, at `position`.
    pub fn at(&self, position: u64) -> Self {
        Self { bytes: Arc::clone(&self.bytes), position }
    }

    pub fn size(&self) -> io::Result<u64> {
        self.bytes.size()
    }

    /// Reads `length` bytes from `start`, or returns `None` if the range extends past `size`, the size of the file.
    /// This is checked before allocating, because a damaged file can state any length, and a failed allocation aborts
    /// the process.
    pub fn read_range(&self, start: u64, length: u64, size: u64) -> io::Result<Option<Vec<u8>>> {
        if start.saturating_add(length) > size {
            return Ok(None);
        }
        let mut bytes = vec![0; usize::try_from(length).map_err(io::Error::other)?];
        self.at(start).read_exact(&mut bytes)?;
        Ok(Some(bytes))
    }
}

impl Read for Handle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.read_at(buffer, self.position).inspect(|count| self.position += *count as u64)
    }
}

impl Seek for Handle {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.size()?.checked_add_signed(step),
        };
        self.position =
            position.filter(|position| i64::try_from(*position).is_ok()).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl Length for Handle {
    fn len(&self) -> u64 {
        self.size().unwrap_or(0)
    }
}

impl ChunkReader for Handle {
    type T = BufReader<Self>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::new(self.at(start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let bytes = self.read_range(start, length as u64, self.size()?)?;
        bytes.map(Bytes::from).ok_or_else(|| ParquetError::EOF(format!("it ends before the {length} bytes at {start}")))
    }
}
