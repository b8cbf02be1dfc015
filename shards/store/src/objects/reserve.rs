//! Disk space that a folder store sets aside.
//!
//! Dropping a table and expiring its parts are commits, so freeing space first takes a little. On a full disk those
//! commits, and no others, take it from here. The space is held by empty files with blocks allocated past their end, so
//! it costs no writing, and a copy of the store does not carry it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::STAGING;

/// It is given up a piece at a time, because other writers may take whatever is freed.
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

    /// Stops at the first piece that cannot be made: the disk is full, or its file system cannot allocate ahead.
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

    /// Returns false if there was nothing left to give.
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
