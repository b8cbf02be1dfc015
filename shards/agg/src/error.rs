//! Errors that stop a whole dataset, classed by what the caller should do about them.

use std::fmt::Display;

use backsight_intake::IntakeError;
use backsight_store::StoreError;

/// The result of packing or adding.
pub type Result<T, E = AggError> = std::result::Result<T, E>;

/// Why a dataset could not be packed or added to. A bad slice is not an error: it is recorded as a
/// [`Failure`](crate::Failure).
#[derive(Debug, thiserror::Error)]
pub enum AggError {
    /// The call or its input is wrong, and nothing was written.
    #[error("{0}")]
    Refused(String),
    /// A manifest or a part is damaged. Repair it, or wait for its writer to finish.
    #[error("{file}: {problem}")]
    Malformed {
        /// The damaged file.
        file: String,
        /// What is wrong with the file.
        problem: String,
    },
    /// Another writer changed the dataset first. Try again.
    #[error("another writer changed the dataset at the same time; try again")]
    Raced,
    /// The object store or the machine failed. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    /// From the store.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// From reading a dump.
    #[error(transparent)]
    Intake(#[from] IntakeError),
}

impl AggError {
    pub(crate) fn unavailable(doing: impl Display, cause: impl Display) -> Self {
        Self::Unavailable(format!("cannot {doing}: {cause}"))
    }

    /// Whether the mistake is in the call or the input.
    pub fn is_input(&self) -> bool {
        match self {
            Self::Refused(_) => true,
            Self::Store(error) => {
                matches!(error, StoreError::Refused(_) | StoreError::NotFound(_) | StoreError::Exists(_))
            }
            Self::Intake(error) => error.is_input(),
            Self::Malformed { .. } | Self::Raced | Self::Unavailable(_) => false,
        }
    }
}

impl From<tokio::task::JoinError> for AggError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::unavailable("finish a background task", error)
    }
}

impl From<parquet::errors::ParquetError> for AggError {
    fn from(error: parquet::errors::ParquetError) -> Self {
        Self::unavailable("encode a part", error)
    }
}

impl From<arrow::error::ArrowError> for AggError {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::unavailable("gather the rows of a part", error)
    }
}
