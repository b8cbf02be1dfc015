//! Reads ranges of a file whose offsets and lengths come from the file itself, and so may be wrong.

use crate::read::handle::Handle;
use crate::read::panics::Failure;

pub(super) const CUT_SHORT: &str = "it is cut short";

pub(super) struct BoundedFile<'a> {
    file: &'a Handle,
    pub size: u64,
}

impl<'a> BoundedFile<'a> {
    pub fn of(file: &'a Handle) -> Result<Self, Failure> {
        Ok(Self { file, size: file.size()? })
    }

    pub fn read(&self, start: u64, length: u64) -> Result<Vec<u8>, Failure> {
        Ok(self.file.read_range(start, length, self.size)?.ok_or(CUT_SHORT)?)
    }

    pub fn array<const N: usize>(&self, start: u64) -> Result<[u8; N], Failure> {
        Ok(self.read(start, N as u64)?.as_slice().try_into()?)
    }

    /// Reads the footer, which lies just before the trailer. The trailer is the file's last `trailer_bytes` bytes, and
    /// its first four bytes hold the footer's length.
    pub fn footer(&self, trailer_bytes: u64) -> Result<Vec<u8>, Failure> {
        let trailer = self.size.checked_sub(trailer_bytes).ok_or(CUT_SHORT)?;
        let length = u32::from_le_bytes(self.array(trailer)?).into();
        self.read(trailer.checked_sub(length).ok_or(CUT_SHORT)?, length)
    }
}
