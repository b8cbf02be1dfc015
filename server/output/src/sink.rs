//! Where the bytes go: standard output, a device or FIFO, or a file that appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Stdout, Write};
use std::path::{Path, PathBuf, is_separator};

use tempfile::NamedTempFile;

use crate::OutputError;

/// The most symbolic links that are followed from one path, as on Linux.
const MAX_LINKS: usize = 40;

pub(crate) enum Sink {
    Stdout(Stdout),
    Direct(File),
    Staged { file: NamedTempFile, target: PathBuf },
}

impl Sink {
    pub(crate) fn open(path: Option<&Path>) -> Result<Self, OutputError> {
        let Some(path) = path else { return Ok(Self::Stdout(io::stdout())) };
        Self::open_file(path).map_err(|cause| match folder_of(path) {
            folder if cause.kind() == ErrorKind::NotFound && !folder.exists() => {
                OutputError::MissingFolder { path: path.to_owned(), folder: folder.to_owned() }
            }
            _ => OutputError::Open { path: path.to_owned(), cause },
        })
    }

    fn open_file(path: &Path) -> io::Result<Self> {
        if path.file_name().is_none() || path.to_string_lossy().ends_with(is_separator) {
            return Err(io::Error::new(ErrorKind::InvalidInput, "it is not the name of a file"));
        }
        let target = follow_links(path)?;
        let existing = match fs::metadata(&target) {
            Ok(metadata) => Some(metadata),
            Err(cause) if cause.kind() == ErrorKind::NotFound => None,
            Err(cause) => return Err(cause),
        };
        if names_descriptor(&target) || existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            return File::options().append(true).open(&target).map(Self::Direct);
        }
        if existing.is_some() {
            // A rename checks only the folder's permissions, so check here that the file itself may be written.
            File::options().write(true).open(&target)?;
        }
        // `make_in` lets the file have the usual permissions, rather than the private ones of a temporary file.
        let file = tempfile::Builder::new()
            .prefix(".backsight-")
            .suffix(".tmp")
            .make_in(folder_of(&target), |path| File::create_new(path))?;
        if let Some(existing) = existing {
            file.as_file().set_permissions(existing.permissions())?;
        }
        Ok(Self::Staged { file, target })
    }

    pub(crate) fn is_terminal(&self) -> bool {
        match self {
            Self::Stdout(stdout) => stdout.is_terminal(),
            Self::Direct(file) => file.is_terminal(),
            Self::Staged { .. } => false,
        }
    }

    /// Syncs a staged file and renames it into place. Other sinks need nothing.
    pub(crate) fn commit(self) -> io::Result<()> {
        if let Self::Staged { file, target } = self {
            file.as_file().sync_all()?;
            file.persist(target)?;
        }
        Ok(())
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Stdout(stdout) => stdout,
            Self::Direct(file) => file,
            Self::Staged { file, .. } => file.as_file_mut(),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}

/// Follows symbolic links to their final target, which need not exist. The output must be renamed onto that target,
/// because renaming onto a link would replace the link itself.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        if names_descriptor(&path) || !path.is_symlink() {
            return Ok(path);
        }
        path = folder_of(&path).join(fs::read_link(&path)?);
    }
    Err(io::Error::new(ErrorKind::InvalidInput, "its symbolic links form a loop"))
}

/// Whether the path refers to an open file descriptor, as `/dev/stdout` does. Such a file must be written in place,
/// because the process that holds the descriptor would not see a file that was renamed over it.
fn names_descriptor(path: &Path) -> bool {
    path.starts_with("/dev/fd") || path.starts_with("/proc/self/fd")
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
