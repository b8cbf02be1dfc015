//! The error for one row of a load, before the file and the row number are attached.

use crate::{Chunk, IntakeError};

/// The column at fault, if any, and the problem. They are boxed so that the `Result` returned for every cell stays
/// small.
pub(super) struct RowError(Box<(Option<String>, String)>);

impl RowError {
    #[cold]
    pub fn in_row(problem: impl Into<String>) -> Self {
        Self(Box::new((None, problem.into())))
    }

    #[cold]
    pub fn in_column(column: &str, problem: impl Into<String>) -> Self {
        Self(Box::new((Some(column.to_owned()), problem.into())))
    }

    /// Attaches the file and the row.
    #[cold]
    pub fn at(self, chunk: &Chunk, row: usize) -> IntakeError {
        let place = chunk.place(row);
        match *self.0 {
            (Some(column), problem) => IntakeError::Cell { place, column, problem },
            (None, problem) => IntakeError::Malformed { place, problem },
        }
    }
}
