//! A broken rule that does not yet know its file and row.

use crate::{Chunk, IntakeError};

/// Boxed, so that the results passed around for every cell stay small.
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

    #[cold]
    pub fn at(self, chunk: &Chunk, row: usize) -> IntakeError {
        let place = chunk.place(row);
        match *self.0 {
            (Some(column), problem) => IntakeError::Cell { place, column, problem },
            (None, problem) => IntakeError::Malformed { place, problem },
        }
    }
}
