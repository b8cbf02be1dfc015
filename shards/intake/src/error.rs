//! Why a file or a row was refused.

use std::io;

/// Why a file or a row was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IntakeError {
    /// The options of a load make no sense.
    #[error("{0}")]
    Options(String),

    /// The path names nothing that may be read.
    #[error("cannot open {file}: {reason}")]
    Open {
        /// The path as it was given.
        file: String,
        /// What the system said.
        reason: String,
    },

    /// The file may be sound, but is of a kind that is not read.
    #[error("{place}: {what} is not supported; {advice}")]
    Unsupported {
        /// The file, and the line if there is one.
        place: String,
        /// What was recognised.
        what: &'static str,
        /// How to make it readable.
        advice: &'static str,
    },

    /// A text file has bytes that are not UTF-8. Unless the encoding was stated, the reader then tries a code page.
    #[error("{place}: text that is not UTF-8 is not supported; name its encoding with --encoding, or save it as UTF-8")]
    NotUtf8 {
        /// The file and the line.
        place: String,
    },

    /// A file, or a whole row of it, breaks a rule.
    #[error("{place}: {problem}")]
    Malformed {
        /// The file, and the line or row if there is one.
        place: String,
        /// What is wrong, and what would be right.
        problem: String,
    },

    /// One cell breaks a rule.
    #[error("{place}, column {}: {problem}", quoted(column))]
    Cell {
        /// The file, and the line or row.
        place: String,
        /// The column, as the file names it.
        column: String,
        /// What is wrong, and what would be right.
        problem: String,
    },

    /// Text from outside any file has no canonical JSON form.
    #[error("{0}")]
    Json(String),

    /// The machine failed to read or to spool a file.
    #[error("cannot read {file}: {reason}")]
    Io {
        /// The file being read.
        file: String,
        /// What the system said.
        reason: String,
    },
}

impl IntakeError {
    /// Whether the mistake is in the call or the input, so that trying again unchanged cannot help.
    pub fn is_input(&self) -> bool {
        !matches!(self, Self::Io { .. })
    }

    pub(crate) fn io(file: &str, error: &io::Error) -> Self {
        Self::Io { file: file.to_owned(), reason: error.to_string() }
    }

    pub(crate) fn malformed(place: impl Into<String>, problem: impl Into<String>) -> Self {
        Self::Malformed { place: place.into(), problem: problem.into() }
    }
}

/// A user's text as a message shows it: in quotes, cut short, with control characters escaped.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN_CHARS: usize = 60;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A library's account of a failure as a message shows it. It may quote any part of a file.
pub(crate) fn printable(reason: &str) -> String {
    reason.chars().take(300).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
