//! What can go wrong in a store, by what the caller should do about it.

use std::fmt::Display;

/// The result of a store call.
pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Why a store call failed.
#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// The call or its input is wrong, and nothing was committed. Change the call.
    #[error("{0}")]
    Refused(String),
    /// The store, snapshot, index or content does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The store or index exists already, or a unique value is taken.
    #[error("{0}")]
    Exists(String),
    /// A stored object is missing, or is not what was written. Restore it.
    #[error("the store is damaged: {object}: {problem}")]
    Damaged {
        /// The object's path in the store.
        object: String,
        /// What is wrong with it.
        problem: String,
    },
    /// A later version of Backsight wrote this object. Upgrade.
    #[error("{object} has format version {found}, and this Backsight reads only version {}", crate::FORMAT_VERSION)]
    Unsupported {
        /// The object's path in the store.
        object: String,
        /// Its format version.
        found: u32,
    },
    /// The object store or the machine failed. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
}

impl StoreError {
    pub(crate) fn damaged(object: impl Display, problem: impl Display) -> Self {
        Self::Damaged { object: object.to_string(), problem: problem.to_string() }
    }

    pub(crate) fn unavailable(doing: impl Display, cause: impl Display) -> Self {
        Self::Unavailable(format!("cannot {doing}: {cause}"))
    }

    /// Whether the call or the store's state, and not a fault, is the reason.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::NotFound(_) | Self::Exists(_))
    }
}

/// Keys are checksummed before they are parsed, so one that does not parse was written wrong.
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
