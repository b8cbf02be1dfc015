//! Disk space that a folder store sets aside.
//!
//! Dropping a table and expiring its parts both write to the log, so freeing disk space itself needs a little space.
//! When the disk is full, only such writes may draw on this reserve. The reserve consists of files of length 0, with
//! disk blocks preallocated beyond their end. So creating it writes no data, and copying the store does not copy the
//! reserved space.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::STAGING;

/// The reserved disk space is split into this many files, which are released one at a time. If it were all released at
/// once, other writers could use it up.
const PIECES: usize = 8;
const PIECE_BYTES: u64 = 512 << 10;

const PREFIX: &str = "backsight-reserve-";

pub(super) struct Reserve {
    folder: PathBuf,
}

impl Reserve {
    pub(super) fn of(root: &Path) -> Self {
        Self { folder: root.join(STAGING) }
    }

    pub(super) fn is_piece(name: &str) -> bool {
        name.starts_with(PREFIX)
    }

    fn pieces(&self) -> impl DoubleEndedIterator<Item = PathBuf> {
        (0..PIECES).map(|number| self.folder.join(format!("{PREFIX}{number}")))
    }

    /// Creates the missing pieces. Stops at the first failure, which means that the disk is full or cannot preallocate.
    pub(super) fn fill(&self) {
        for piece in self.pieces().filter(|piece| !fs::metadata(piece).is_ok_and(|found| found.blocks() > 0)) {
            let made = fs::create_dir_all(&self.folder).and_then(|()| allocate(&File::create(&piece)?));
            if let Err(error) = made {
                tracing::debug!(%error, "cannot set disk space aside");
                let _ = fs::remove_file(piece);
                return;
            }
        }
    }

    /// Releases one piece. Returns false if none was left.
    pub(super) fn release_some(&self) -> bool {
        self.pieces().rev().any(|piece| fs::remove_file(piece).is_ok())
    }
}

#[cfg(target_os = "linux")]
fn allocate(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, PIECE_BYTES)?)
}

#[cfg(not(target_os = "linux"))]
fn allocate(mut file: &File) -> io::Result<()> {
    io::Write::write_all(&mut file, &vec![0; PIECE_BYTES as usize])
}
