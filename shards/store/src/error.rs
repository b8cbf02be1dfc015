//! The store's errors, classified by what the caller should do about it.

use std::fmt::Display;

use crate::Logseq;
use crate::features::FORMAT_VERSIONS;

/// The result of a store call.
pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Why a store call failed. A write that fails has committed nothing, unless the error is [`InDoubt`](Self::InDoubt).
#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// The call or its input is wrong. Change the call.
    #[error("{0}")]
    Refused(String),
    /// The store, snapshot, index or content does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The store, table or index exists already, or a unique value is taken.
    #[error("{0}")]
    Exists(String),
    /// Another commit has changed what the write read. Read again, and retry the write.
    #[error("{0}")]
    Conflict(String),
    /// A write with the same idempotency key has been committed. [`Committer::landed`](crate::Committer::landed) has its outcome.
    #[error("this write has landed already, as commit {0}")]
    Repeated(Logseq),
    /// A stored object is missing, or is not what was written. Restore it.
    #[error("the store is damaged: {object}: {problem}")]
    Damaged {
        /// The object's path in the store.
        object: String,
        /// What is wrong with it.
        problem: String,
    },
    /// A later release of Backsight wrote something that this one cannot read. Upgrade.
    #[error("{0}")]
    Unsupported(String),
    /// The store's disk has no room. Free some.
    #[error("{0}")]
    Full(String),
    /// The object store or the machine failed. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    /// The commit may or may not be in the log. Try again only with the same idempotency key.
    #[error("{0}; the log shows whether the commit landed")]
    InDoubt(String),
}

impl StoreError {
    pub(crate) fn damaged(object: impl Display, problem: impl Display) -> Self {
        Self::Damaged { object: object.to_string(), problem: problem.to_string() }
    }

    pub(crate) fn unavailable(doing: impl Display, cause: impl Display) -> Self {
        Self::Unavailable(format!("cannot {doing}: {cause}"))
    }

    pub(crate) fn unknown_version(object: impl Display, version: u32) -> Self {
        let (oldest, newest) = FORMAT_VERSIONS.into_inner();
        Self::Unsupported(format!(
            "{object} has format version {version}, and this Backsight reads only versions {oldest} to {newest}"
        ))
    }
}

/// A key's checksum is verified before the key is parsed, so a key that does not parse was already wrong when it was
/// written.
impl From<backsight_key::KeyError> for StoreError {
    fn from(error: backsight_key::KeyError) -> Self {
        Self::damaged("a stored key", error)
    }
}

impl From<tokio::task::JoinError> for StoreError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::unavailable("finish a background task", error)
    }
}
