//! Bytes that can be read from anywhere, in a file or in memory.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

/// A file's bytes, and a position in them. Each clone has a position of its own.
#[derive(Clone, Debug)]
pub struct Handle {
    bytes: Arc<Backing>,
    position: u64,
}

#[derive(Debug)]
enum Backing {
    File(File),
    /// Each piece, and where it ends.
    Memory(Vec<(Bytes, u64)>),
}

impl From<File> for Handle {
    fn from(file: File) -> Self {
        Self { bytes: Arc::new(Backing::File(file)), position: 0 }
    }
}

impl FromIterator<Bytes> for Handle {
    fn from_iter<I: IntoIterator<Item = Bytes>>(pieces: I) -> Self {
        let pieces = pieces.into_iter().scan(0, |end, piece| {
            *end += piece.len() as u64;
            Some((piece, *end))
        });
        Self { bytes: Arc::new(Backing::Memory(pieces.collect())), position: 0 }
    }
}

impl Handle {
    /// The same bytes, from a position on.
    pub(super) fn at(&self, position: u64) -> Self {
        Self { bytes: Arc::clone(&self.bytes), position }
    }

    pub(super) fn size(&self) -> io::Result<u64> {
        match &*self.bytes {
            Backing::File(file) => Ok(file.metadata()?.len()),
            Backing::Memory(pieces) => Ok(pieces.last().map_or(0, |(_, end)| *end)),
        }
    }

    /// The bytes as a file, at its start.
    pub(super) fn to_file(&self) -> io::Result<File> {
        let mut file = match &*self.bytes {
            Backing::File(file) => file.try_clone()?,
            Backing::Memory(_) => {
                tempfile::tempfile().and_then(|mut file| io::copy(&mut self.at(0), &mut file).map(|_| file))?
            }
        };
        file.rewind().map(|()| file)
    }
}

/// The rest of the piece that holds a position.
fn piece_from(pieces: &[(Bytes, u64)], position: u64) -> Bytes {
    let piece = pieces.get(pieces.partition_point(|(_, end)| *end <= position));
    piece.map_or_else(Bytes::new, |(piece, end)| piece.slice(piece.len() - (end - position) as usize..))
}

impl Read for Handle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match &*self.bytes {
            Backing::File(file) => file.read_at(buffer, self.position)?,
            Backing::Memory(pieces) => (&piece_from(pieces, self.position)[..]).read(buffer)?,
        };
        self.position += count as u64;
        Ok(count)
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
        if start.saturating_add(length as u64) > self.size()? {
            return Err(ParquetError::EOF(format!("it ends before the {length} bytes at {start}")));
        }
        if let Backing::Memory(pieces) = &*self.bytes
            && let piece = piece_from(pieces, start)
            && piece.len() >= length
        {
            return Ok(piece.slice(..length));
        }
        let mut bytes = vec![0; length];
        self.at(start).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}

#[test]
fn pieces_read_as_the_file_that_they_make_up() {
    let pieces = Handle::from_iter(["ab", "", "cdef", "g"].map(Bytes::from));
    let file = Handle::from(pieces.to_file().unwrap());
    for handle in [pieces, file] {
        for (start, length) in (0..9).flat_map(|start| (0..9).map(move |length| (start, length))) {
            let read = handle.get_bytes(start as u64, length).ok();
            assert_eq!(read.as_deref(), b"abcdefg".get(start..start + length));
        }
        let (mut last, mut rest) = (handle.at(0), String::new());
        assert!(last.seek(SeekFrom::End(-8)).is_err());
        last.seek(SeekFrom::End(-6)).and_then(|_| last.read_to_string(&mut rest)).unwrap();
        assert_eq!(rest, "bcdefg");
    }
}
