//! Why a call failed, and whose fault that is.

use std::error::Error;
use std::io;
use std::sync::Arc;

use tonic::{Code, Status};

/// Why a call failed. Each message includes its cause, so there is no chain of sources to print.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The text is not a server's address.
    #[error("{address:?} is not a server address: {problem}; write HOST:PORT, http://HOST:PORT or https://HOST:PORT")]
    #[non_exhaustive]
    Address {
        /// The text given.
        address: String,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// The text is not a valid token. The message does not quote the text, which may be a mistyped secret.
    #[error("a token is ASCII letters, digits and punctuation, with no spaces")]
    Token,
    /// A certificate or a key is unusable.
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    /// No connection could be made.
    #[error("cannot reach the server at {address}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The server's address.
        address: String,
        /// The root cause.
        cause: String,
    },
    /// The connection broke. A write that was under way may or may not have been committed.
    #[error("lost the connection to the server at {address}: {cause}")]
    #[non_exhaustive]
    Lost {
        /// The server's address.
        address: String,
        /// The root cause.
        cause: String,
        /// Whether the other side closed an open connection, as when its process ends. If false, the server could not
        /// be reached or stopped answering.
        was_closed: bool,
    },
    /// The server refused the call, or failed at it.
    #[error("{}", message_of(.0))]
    Server(Status),
    /// The server's answer is cut short or breaks the protocol.
    #[error("the server's answer is not whole: {0}")]
    Protocol(String),
    /// The rows given to a load cannot be sent.
    #[error("cannot send the rows of {origin}: {problem}")]
    #[non_exhaustive]
    Rows {
        /// Where the rows came from.
        origin: String,
        /// What is wrong with them.
        problem: String,
    },
    /// Reading the bytes of a file to upload failed.
    #[error("cannot read {name}: {cause}")]
    #[non_exhaustive]
    Content {
        /// The name under which the file was being uploaded.
        name: String,
        /// The reader's error.
        cause: Arc<io::Error>,
    },
    /// A call on a load was cancelled partway, so the load cannot go on.
    #[error("the load was interrupted")]
    Interrupted,
}

impl ClientError {
    /// Whether the mistake is in the call, the query or the input, so that trying again would not help.
    pub fn is_input(&self) -> bool {
        matches!(
            self.code(),
            Code::InvalidArgument
                | Code::NotFound
                | Code::AlreadyExists
                | Code::FailedPrecondition
                | Code::OutOfRange
                | Code::Unauthenticated
                | Code::PermissionDenied
        )
    }

    /// The server's status code, or the nearest one for a failure on this side.
    pub fn code(&self) -> Code {
        match self {
            Self::Server(status) => status.code(),
            Self::Address { .. } | Self::Token | Self::Tls(_) | Self::Rows { .. } => Code::InvalidArgument,
            Self::Unreachable { .. } | Self::Lost { .. } => Code::Unavailable,
            Self::Protocol(_) => Code::Internal,
            Self::Content { cause, .. } => match cause.kind() {
                io::ErrorKind::NotFound => Code::NotFound,
                io::ErrorKind::IsADirectory | io::ErrorKind::PermissionDenied => Code::InvalidArgument,
                _ => Code::Aborted,
            },
            Self::Interrupted => Code::Cancelled,
        }
    }

    pub(crate) fn unreachable(address: &str, error: &dyn Error) -> Self {
        Self::Unreachable { address: address.to_owned(), cause: root_cause(error) }
    }

    pub(crate) fn tls(error: &dyn Error) -> Self {
        Self::Tls(root_cause(error))
    }

    pub(crate) fn protocol(problem: impl ToString) -> Self {
        Self::Protocol(problem.to_string())
    }
}

/// The address being called, for error messages. `None` for a service in this process.
#[derive(Clone, Debug)]
pub(crate) struct ServerAddress(pub(crate) Option<Arc<str>>);

impl ServerAddress {
    pub(crate) fn error(&self, status: Status) -> ClientError {
        // A status sent by the server has no source. A status with a source was made by tonic on this side, from a
        // transport error.
        match (&self.0, status.source()) {
            (Some(address), Some(source)) => {
                let is_silence = |cause: &(dyn Error + 'static)| {
                    cause.is::<tonic::ConnectError>() || cause.downcast_ref().is_some_and(hyper::Error::is_timeout)
                };
                let was_closed = !std::iter::successors(Some(source), |cause| (*cause).source()).any(is_silence);
                ClientError::Lost { address: address.to_string(), cause: root_cause(source), was_closed }
            }
            _ => ClientError::Server(status),
        }
    }
}

fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

fn message_of(status: &Status) -> &str {
    if status.message().is_empty() { status.code().description() } else { status.message() }
}
