//! Why a file or a row was refused.

use std::io;

/// Why a file or a row was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IntakeError {
    /// The options of a read or a load are invalid.
    #[error("{0}")]
    Options(String),

    /// The path cannot be opened as a file.
    #[error("cannot open {file}: {reason}")]
    Open {
        /// The path as it was given.
        file: String,
        /// What the system said.
        reason: String,
    },

    /// The file may be valid, but its format is not supported.
    #[error("{place}: {what} is not supported; {advice}")]
    Unsupported {
        /// The file, and the line if there is one.
        place: String,
        /// The kind of file, such as `zstd`.
        what: &'static str,
        /// How to convert the file to a supported format.
        advice: &'static str,
    },

    /// A text file has bytes that are not UTF-8. For delimited text whose encoding was not stated, the reader then
    /// tries a code page.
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

    /// JSON text given to [`canonical_json`](crate::canonical_json) is invalid, too deep, or repeats a key.
    #[error("{0}")]
    Json(String),

    /// The operating system failed to read a file, or to copy it to the temporary folder.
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

/// Prepares a user's text for a message: in quotes, cut short, and with control characters escaped.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN_CHARS: usize = 60;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Prepares a library's error text for a message. The text may quote any part of a file, so it is cut short and its
/// control characters become spaces.
pub(crate) fn printable(reason: &str) -> String {
    reason.chars().take(300).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
