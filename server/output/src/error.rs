//! What can go wrong while a result is written.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use arrow::error::ArrowError;
use parquet::errors::ParquetError;

use crate::Format;

/// Why a result was not written. Each message includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    /// No format has this name.
    #[error("unknown format {0:?}: use table, csv, jsonl, parquet or arrow")]
    UnknownFormat(String),
    /// The file's extension names a format that Backsight cannot write.
    #[error("this result cannot be written as .{0}: name a .csv, .jsonl, .parquet or .arrow file")]
    UnsupportedFormat(String),
    /// A binary format was requested, and the destination is a terminal.
    #[error("{0} is binary and would garble the terminal: use --output FILE or a pipe")]
    BinaryOnTerminal(Format),
    /// The folder that should hold the file is not there.
    #[error("cannot write {path:?}: the folder {folder:?} does not exist")]
    MissingFolder {
        /// The file asked for.
        path: PathBuf,
        /// The folder that should hold the file.
        folder: PathBuf,
    },
    /// The file could not be created.
    #[error("cannot write {path:?}: {cause}")]
    Open {
        /// The file asked for.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A write to the destination failed.
    #[error("cannot write the result: {0}")]
    Write(io::Error),
    /// The rows do not have the expected columns, or the format cannot hold them.
    #[error("cannot encode the result: {0}")]
    Encode(String),
    /// The output was used again after a write had failed.
    #[error("the result is incomplete, because an earlier write failed")]
    Incomplete,
}

impl OutputError {
    /// Whether the program reading the output closed the pipe, as `head` does.
    pub fn is_closed_pipe(&self) -> bool {
        matches!(self, Self::Write(cause) if cause.kind() == ErrorKind::BrokenPipe)
    }

    /// Whether the mistake is the caller's.
    pub fn is_input(&self) -> bool {
        match self {
            Self::UnknownFormat(_)
            | Self::UnsupportedFormat(_)
            | Self::BinaryOnTerminal(_)
            | Self::MissingFolder { .. } => true,
            Self::Open { cause, .. } => matches!(
                cause.kind(),
                ErrorKind::NotFound
                    | ErrorKind::PermissionDenied
                    | ErrorKind::IsADirectory
                    | ErrorKind::NotADirectory
                    | ErrorKind::InvalidFilename
                    | ErrorKind::InvalidInput
                    | ErrorKind::ReadOnlyFilesystem
            ),
            Self::Write(_) | Self::Encode(_) | Self::Incomplete => false,
        }
    }
}

impl From<io::Error> for OutputError {
    fn from(cause: io::Error) -> Self {
        Self::Write(cause)
    }
}

impl From<ArrowError> for OutputError {
    fn from(cause: ArrowError) -> Self {
        Self::Encode(cause.to_string())
    }
}

impl From<ParquetError> for OutputError {
    fn from(cause: ParquetError) -> Self {
        Self::Encode(cause.to_string())
    }
}
