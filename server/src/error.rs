//! The one place where failures become gRPC codes and exit statuses.
//!
//! A *mistake* is a failure that the caller caused, so the same call would fail again. Any other failure is a *fault*.

use std::fmt::Display;
use std::io;

use backsight_agg::AggError;
use backsight_client::ClientError;
use backsight_intake::IntakeError;
use backsight_netting::NettingError;
use backsight_oppset::OppsetError;
use backsight_output::OutputError;
use backsight_planner::QueryError;
use backsight_store::StoreError;
use tonic::{Code, Status};

/// The result of a node's call or of a command.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a node's call or a command failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The call, the query or the input is wrong.
    #[error("{0}")]
    Mistake(String),
    /// A failure that is not the caller's, and that has no variant of its own.
    #[error("{0}")]
    Fault(String),
    /// A job, or one of its tasks, holds too much memory.
    #[error("the job needs more than --job-memory allows")]
    JobMemory,
    /// From the store.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// From a query.
    #[error(transparent)]
    Query(#[from] QueryError),
    /// From reading a user's file.
    #[error(transparent)]
    Intake(#[from] IntakeError),
    /// From packing market data.
    #[error(transparent)]
    Agg(#[from] AggError),
    /// From calling a node.
    #[error(transparent)]
    Client(#[from] ClientError),
    /// From writing a result.
    #[error(transparent)]
    Output(#[from] OutputError),
    /// From writing to standard output.
    #[error("cannot write to standard output: {0}")]
    Stdout(#[from] io::Error),
}

impl Error {
    /// A caller's mistake, worded as `{doing}: {cause}`.
    pub(crate) fn mistake(doing: impl Display, cause: impl Display) -> Self {
        Self::Mistake(format!("{doing}: {cause}"))
    }

    /// A fault with the message `cannot DOING: CAUSE`.
    pub(crate) fn fault(doing: impl Display, cause: impl Display) -> Self {
        Self::Fault(format!("cannot {doing}: {cause}"))
    }

    fn code(&self) -> Code {
        match self {
            Self::Mistake(_) | Self::Store(StoreError::Refused(_)) | Self::Query(QueryError::Invalid(_)) => {
                Code::InvalidArgument
            }
            Self::Intake(error) if error.is_input() => Code::InvalidArgument,
            Self::Agg(error) if error.is_input() => Code::InvalidArgument,
            Self::Output(error) if error.is_input() => Code::InvalidArgument,
            Self::Store(StoreError::NotFound(_)) | Self::Query(QueryError::NotFound(_)) => Code::NotFound,
            Self::Store(StoreError::Exists(_) | StoreError::Repeated(_)) => Code::AlreadyExists,
            Self::Store(StoreError::Conflict(_)) | Self::Query(QueryError::Conflict(_)) => Code::Aborted,
            Self::Store(StoreError::Damaged { .. }) | Self::Query(QueryError::Damaged(_)) => Code::DataLoss,
            Self::Store(StoreError::Unsupported(_)) => Code::Unimplemented,
            Self::Store(StoreError::Unavailable(_) | StoreError::InDoubt(_))
            | Self::Query(QueryError::Unavailable(_) | QueryError::Lost(_)) => Code::Unavailable,
            Self::Query(QueryError::Denied(_)) => Code::PermissionDenied,
            Self::JobMemory
            | Self::Store(StoreError::Full(_))
            | Self::Query(QueryError::Exhausted(_) | QueryError::OutOfMemory(_) | QueryError::TooWide(_)) => {
                Code::ResourceExhausted
            }
            Self::Client(error) => error.code(),
            Self::Query(QueryError::Internal(_))
            | Self::Fault(_)
            | Self::Agg(_)
            | Self::Intake(_)
            | Self::Output(_)
            | Self::Stdout(_) => Code::Internal,
        }
    }

    /// Whether the call or the input is wrong, so that trying again cannot help.
    pub(crate) fn is_mistake(&self) -> bool {
        self.exit_status() == 2
    }

    /// The process's exit status: 2 for a caller's mistake, 0 if the reader of the output closed the pipe, and 1 for
    /// anything else.
    pub(crate) fn exit_status(&self) -> u8 {
        match self {
            Self::Output(error) if error.is_closed_pipe() => 0,
            Self::Stdout(error) if error.kind() == io::ErrorKind::BrokenPipe => 0,
            Self::Client(error) if error.is_input() => 2,
            _ if matches!(self.code(), Code::InvalidArgument | Code::NotFound | Code::AlreadyExists) => 2,
            _ => 1,
        }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Client(ClientError::Server(status))
    }
}

impl From<OppsetError> for Error {
    fn from(error: OppsetError) -> Self {
        match error {
            OppsetError::Input(problem) => Self::Mistake(problem),
            OppsetError::Arrow(_) => Self::Fault(error.to_string()),
        }
    }
}

impl From<NettingError> for Error {
    fn from(error: NettingError) -> Self {
        if error.is_input() { Self::Mistake(error.to_string()) } else { Self::Fault(error.to_string()) }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::fault("finish a task", error)
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::fault("encode rows", error)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        /// Bytes kept from each end of a long message. A message travels percent-encoded in a header, and clients
        /// refuse headers past 8 KiB.
        const END_BYTES: usize = 1000;

        let message = error.to_string();
        if message.len() <= 2 * END_BYTES {
            return Self::new(error.code(), message);
        }
        let head = message.floor_char_boundary(END_BYTES);
        let tail = message.floor_char_boundary(message.len() - END_BYTES);
        Self::new(error.code(), format!("{}…{}", &message[..head], &message[tail..]))
    }
}

/// Converts any crate's error to a gRPC status. It is meant for `map_err`.
pub(crate) fn status(error: impl Into<Error>) -> Status {
    error.into().into()
}
