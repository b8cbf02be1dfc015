//! The errors of netting, classified by what the caller should do about them.

use arrow::error::ArrowError;

/// The result of planning or netting.
pub type Result<T, E = NettingError> = std::result::Result<T, E>;

/// Why a ledger was not netted.
#[derive(Debug, thiserror::Error)]
pub enum NettingError {
    /// The plan is invalid, or exceeds a limit when run on this ledger. The user must change the plan.
    #[error("{place}: {problem}")]
    Plan {
        /// Where in the plan, such as `root.steps[1].inner.key`.
        place: String,
        /// What is wrong, and what would be right.
        problem: String,
    },
    /// The ledger or its result exceeds a limit.
    #[error("{0}")]
    Refused(String),
    /// A batch of attributes, or a message to or from a worker, does not match the plan. The fault is in the code that
    /// sent it.
    #[error("{0}")]
    Malformed(String),
    /// A worker failed. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    /// The caller asked to stop.
    #[error("netting was cancelled")]
    Cancelled,
    /// The allocations of a row do not sum to its amount. This is a bug, and there is no result.
    #[error("the allocations of row {0} do not sum to its amount, so the result was discarded")]
    NotConserved(u32),
}

impl NettingError {
    pub(crate) fn at(place: &str, problem: impl Into<String>) -> Self {
        let place = if place.is_empty() { "the plan" } else { place };
        Self::Plan { place: place.to_owned(), problem: problem.into() }
    }

    /// Whether the mistake is in the user's plan or rows.
    pub fn is_input(&self) -> bool {
        matches!(self, Self::Plan { .. } | Self::Refused(_))
    }
}

impl From<ArrowError> for NettingError {
    fn from(error: ArrowError) -> Self {
        Self::Malformed(error.to_string())
    }
}
