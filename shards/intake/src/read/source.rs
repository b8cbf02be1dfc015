//! Turns a path into bytes that can be read more than once.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::sync::Arc;

use super::archive::{self, Compression};
use super::handle::{Handle, ReadAt};
use crate::IntakeError;
use crate::limits::MAX_UNPACKED_BYTES;

pub(super) type Stream = Box<dyn Read + Send>;

/// The file that is being read, which may lie inside a gzip or zip file.
#[derive(Clone)]
pub(super) struct SourceFile {
    /// The file's name, for messages.
    pub name: Arc<str>,
    /// The extension in lower case, or empty if there is none. For an archive, this is the extension of the file
    /// inside.
    pub extension: String,
    /// The stored bytes, still compressed, at position 0.
    pub file: Handle,
    pub compression: Compression,
}

/// A user's file, open and able to be read more than once.
#[derive(Debug)]
pub struct Input<F = File> {
    /// The file's name, for messages. Its extension is a hint of the format.
    pub name: String,
    /// The file's bytes.
    pub file: F,
}

impl Input {
    /// Opens `path`, or standard input for `-`. This blocks while a pipe is read to its end.
    pub fn open(path: &Path) -> Result<Self, IntakeError> {
        if path == Path::new("-") {
            let name = "standard input".to_owned();
            return Ok(Self { file: spool(&name, io::stdin().lock())?, name });
        }
        let name = path.to_string_lossy().into_owned();
        let cannot_open = |reason: String| IntakeError::Open { file: name.clone(), reason };

        let file = File::open(path).map_err(|error| cannot_open(error.to_string()))?;
        let metadata = file.metadata().map_err(|error| IntakeError::io(&name, &error))?;
        if metadata.is_dir() {
            return Err(cannot_open("it is a folder; name the files in it".to_owned()));
        }
        Ok(Self { file: if metadata.is_file() { file } else { spool(&name, file)? }, name })
    }

    /// Returns another handle to the same file, so that it can be read again.
    pub fn try_clone(&self) -> Result<Self, IntakeError> {
        Ok(Self {
            name: self.name.clone(),
            file: self.file.try_clone().map_err(|error| IntakeError::io(&self.name, &error))?,
        })
    }
}

impl SourceFile {
    pub fn open(Input { name, file }: Input<impl ReadAt + 'static>) -> Result<Self, IntakeError> {
        archive::look_inside(Self::plain(name.as_str().into(), extension(Path::new(&name)), Handle::new(file)))
    }

    pub fn plain(name: Arc<str>, extension: String, file: Handle) -> Self {
        Self { name, extension, file, compression: Compression::None }
    }

    /// The unpacked bytes from the start.
    pub fn stream(&self) -> Result<Stream, IntakeError> {
        self.compression.unpack(self.file.clone()).map_err(|error| self.failed(&error))
    }

    /// Up to `count` bytes from the start.
    pub fn head(&self, count: u64) -> Result<Vec<u8>, IntakeError> {
        let mut bytes = Vec::new();
        self.stream()?.take(count).read_to_end(&mut bytes).map_err(|error| self.failed(&error))?;
        Ok(bytes)
    }

    /// The unpacked bytes as a file, for a format that is not read from start to end.
    pub fn seekable(&self) -> Result<Handle, IntakeError> {
        if self.compression == Compression::None {
            return Ok(self.file.clone());
        }
        let mut stream = self.stream()?.take(MAX_UNPACKED_BYTES + 1);
        let file = spool(&self.name, &mut stream)?;
        if stream.limit() == 0 {
            let problem = format!("it unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes; unpack it first");
            return Err(IntakeError::malformed(&*self.name, problem));
        }
        Ok(Handle::new(file))
    }

    /// Returns this source backed by a local file, copying its bytes if they are remote. Use it for formats whose
    /// readers seek, or read the file more than once.
    pub fn on_disk(&self) -> Result<Self, IntakeError> {
        if self.file.bytes.as_file().is_some() {
            return Ok(self.clone());
        }
        Ok(Self { file: Handle::new(self.to_file()?), ..self.clone() })
    }

    /// The stored bytes, still compressed, as a rewound local file.
    pub fn to_file(&self) -> Result<File, IntakeError> {
        let Some(file) = self.file.bytes.as_file() else { return spool(&self.name, self.file.clone()) };
        let rewound = file.try_clone().and_then(|mut file| file.rewind().map(|()| file));
        rewound.map_err(|error| IntakeError::io(&self.name, &error))
    }

    pub fn failed(&self, error: &io::Error) -> IntakeError {
        if is_damage(error) { archive::damaged(&self.name, error) } else { IntakeError::io(&self.name, error) }
    }

    /// Builds the error for a file whose contents differ between the first and the second time that it is read.
    pub fn changed(&self) -> IntakeError {
        IntakeError::malformed(&*self.name, "the file changed while it was being read; try again")
    }
}

pub(super) fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

/// Whether a read failed because of damaged data. Such an error has no OS code, since it comes from a decompressor.
fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
    error.raw_os_error().is_none() && matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof)
}

/// Copies a stream to a temporary file that has no name, and so cannot be left behind.
fn spool(name: &str, mut stream: impl Read) -> Result<File, IntakeError> {
    let copy = |mut file: File| io::copy(&mut stream, &mut file).and_then(|_| file.rewind()).map(|()| file);
    tempfile::tempfile().and_then(copy).map_err(|error| match is_damage(&error) {
        true => archive::damaged(name, &error),
        false => spooling_failed(name, &error),
    })
}

pub(super) fn spooling_failed(name: &str, error: &io::Error) -> IntakeError {
    let reason = format!("copying it to the temporary folder (TMPDIR) failed: {error}");
    IntakeError::Io { file: name.to_owned(), reason }
}
