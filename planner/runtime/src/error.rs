//! Why a query fails, and how that reason survives DataFusion and the network.

use arrow::error::ArrowError;
use backsight_memory::Size;
use backsight_store::StoreError;
use base64::prelude::*;
use datafusion::error::DataFusionError;

use crate::{Supervisor, error_texts};

/// The result of a query call.
pub type Result<T, E = QueryError> = std::result::Result<T, E>;

/// Why a query failed. The variants differ in what the caller should do about the failure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum QueryError {
    /// The query is wrong, or cannot be computed on this data. Change it.
    #[error("{0}")]
    Invalid(String),
    /// The snapshot, index or content does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The query needs more disk or time than it may have.
    #[error("{0}")]
    Exhausted(String),
    /// The query needs more memory than it may have. Running it out of core may help.
    #[error("{0}")]
    OutOfMemory(String),
    /// A batch would be too large, unless it had at most this many rows.
    #[error("the query's rows are too wide for --query-memory")]
    TooWide(usize),
    /// A stored object is missing, altered, or of a later format.
    #[error("{0}")]
    Damaged(String),
    /// The object store failed. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    /// Another node stopped answering. Its shards can be read elsewhere.
    #[error("{0}")]
    Lost(String),
    /// A bug in Backsight.
    #[error("{0}")]
    Internal(String),
    /// The statement would commit, and its caller may only read.
    #[error("{0}")]
    Denied(String),
    /// Other commits kept changing what the statement read, and it committed nothing.
    #[error("{0}")]
    Conflict(String),
}

/// Only an error's text crosses the network. So a `QueryError`'s variant and message are encoded into that text,
/// between these two markers.
const OPEN: &str = "[backsight:";
const CLOSE: &str = ":backsight]";

impl QueryError {
    const KINDS: [fn(String) -> Self; 11] = [
        Self::Invalid,
        Self::NotFound,
        Self::Exhausted,
        Self::Damaged,
        Self::Unavailable,
        Self::Lost,
        Self::Internal,
        Self::Denied,
        Self::Conflict,
        Self::OutOfMemory,
        |rows| Self::TooWide(rows.parse().unwrap_or(1)),
    ];

    pub(crate) fn out_of_memory(reason: impl std::fmt::Display) -> Self {
        let limit = Supervisor::with_current(|supervisor| format!(" ({})", Size(supervisor.limits().memory_bytes)));
        let limit = limit.unwrap_or_default();
        Self::OutOfMemory(format!("the query needs more than --query-memory{limit} allows: {reason}"))
    }

    /// The error as text for another node.
    pub fn to_wire(&self) -> String {
        let message = if let Self::TooWide(rows) = self { rows.to_string() } else { self.to_string() };
        let kind = Self::KINDS.iter().position(|kind| kind(message.clone()) == *self).unwrap_or_default();
        format!("{OPEN}{kind:02}{}{CLOSE}", BASE64_URL_SAFE_NO_PAD.encode(message))
    }

    /// Converts an error to one that keeps its kind if it is sent to another node.
    pub fn for_the_wire(error: impl Into<Self>) -> DataFusionError {
        DataFusionError::Execution(error.into().to_wire())
    }

    /// Decodes what [`to_wire`](Self::to_wire) wrote. Any other text means that the call itself failed, and gives
    /// `Lost`.
    pub fn from_wire(text: &str) -> Self {
        let sent = || {
            let (kind, message) = text.split_once(OPEN)?.1.split_once(CLOSE)?.0.split_at_checked(2)?;
            let message = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(message).ok()?).ok()?;
            Some(Self::KINDS.get(kind.parse::<usize>().ok()?)?(message))
        };
        sent().unwrap_or_else(|| Self::Lost(format!("a node stopped answering: {text}")))
    }

    /// Prefixes an `Invalid` or `NotFound` error with the place in the query that caused it. Other kinds of error have
    /// no such place, and are returned unchanged.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Invalid(problem) => Self::Invalid(format!("{place}: {problem}")),
            Self::NotFound(problem) => Self::NotFound(format!("{place}: {problem}")),
            other => other,
        }
    }

    /// Prefixes the message of an `Invalid` or `NotFound` error with a line and column in the SQL statement. Either
    /// kind becomes `Invalid`. Line 0 means that the position is unknown.
    pub fn at_position(self, line: u64, column: u64) -> Self {
        let (Self::Invalid(problem) | Self::NotFound(problem)) = &self else { return self };
        let problem = problem.trim_end().replace('\n', " ");
        Self::Invalid(if line == 0 { problem } else { format!("line {line}, column {column}: {problem}") })
    }

    /// The `QueryError` in the chain of causes of a DataFusion error, if there is one.
    pub fn within(error: &DataFusionError) -> Option<&Self> {
        let first: &(dyn std::error::Error + 'static) = error;
        // An I/O error does not give the error that it wraps as its source.
        std::iter::successors(Some(first), |error| error.source()).find_map(|error| {
            error.downcast_ref().or_else(|| error.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref())
        })
    }
}

/// Returns early with [`QueryError::Invalid`].
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::QueryError::Invalid(format!($($message)*)).into()) };
}

impl From<StoreError> for QueryError {
    fn from(error: StoreError) -> Self {
        let kind = match error {
            StoreError::Refused(_) | StoreError::Exists(_) | StoreError::Repeated(_) => Self::Invalid,
            StoreError::Conflict(_) => Self::Conflict,
            StoreError::Full(_) => Self::Exhausted,
            StoreError::NotFound(_) => Self::NotFound,
            StoreError::Damaged { .. } | StoreError::Unsupported(_) => Self::Damaged,
            StoreError::Unavailable(_) | StoreError::InDoubt(_) => Self::Unavailable,
        };
        kind(error.to_string())
    }
}

impl From<DataFusionError> for QueryError {
    fn from(error: DataFusionError) -> Self {
        if let Some(ours) = Self::within(&error) {
            return ours.clone();
        }
        let text = error.to_string();
        if text.contains(OPEN) || error_texts::is_broken_call(&error) {
            return Self::from_wire(&text);
        }
        let root = error.find_root();
        let message = error_texts::plain_message(root);
        match root {
            DataFusionError::ResourcesExhausted(_) => Self::out_of_memory(message),
            DataFusionError::IoError(_) | DataFusionError::ObjectStore(_) => Self::Unavailable(message),
            DataFusionError::ArrowError(error, _) if matches!(**error, ArrowError::IoError(..)) => {
                Self::Unavailable(message)
            }
            DataFusionError::Collection(errors) => {
                errors.first().map_or(Self::Invalid(message), |first| Self::Invalid(first.message().into()))
            }
            DataFusionError::ExecutionJoin(_) => Self::Internal(message),
            DataFusionError::SQL(error, _) => Self::Invalid(error.to_string()),
            // DataFusion reports many mistakes in a query, such as arguments of the wrong type, as internal errors.
            _ => Self::Invalid(message),
        }
    }
}

impl From<ArrowError> for QueryError {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<tokio::task::JoinError> for QueryError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Internal(error.to_string())
    }
}

impl From<QueryError> for DataFusionError {
    fn from(error: QueryError) -> Self {
        Self::External(Box::new(error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_survives_datafusion_and_the_wire() {
        for kind in QueryError::KINDS {
            let error = kind(format!("é \"{CLOSE}\n"));
            let shared = DataFusionError::Shared(DataFusionError::from(error.clone()).context("while merging").into());
            assert_eq!(QueryError::from(shared), error);
            assert_eq!(QueryError::from_wire(&format!("status: {:?}", error.to_wire())), error);
        }
        assert!(matches!(QueryError::from_wire("connection reset"), QueryError::Lost(_)));
    }
}
