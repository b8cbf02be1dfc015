//! Turns columns of text into typed Arrow columns, for every format that has no types of its own.
//!
//! ```text
//! first pass:   Survey ── weighs every cell ──► Column (a field, and how its cells are spelled)
//! second pass:  Batch ── reads every cell as its Column says ──► Chunk
//! ```
//!
//! A column that `--types` or a target declares is judged by `amounts` or `dates`, and any other by `inference`.

mod amounts;
mod builder;
mod chunk_builder;
mod convert;
mod dates;
mod declared;
mod inference;
mod profile;
mod request;
mod resemblance;
mod value;

use arrow::datatypes::FieldRef;

pub(super) use self::chunk_builder::{ChunkBuilder, schema_of};
pub use self::convert::convert;
pub(super) use self::convert::holds_text;
pub(super) use self::declared::DeclaredType;
pub(super) use self::profile::{ColumnProfile, Locale, resolve};
pub(super) use self::request::ReadRequest;
pub use self::request::same_name;
use super::spelling::date::DateFormat;
use super::spelling::number::DecimalMark;

/// A cell that is not null.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub origin: Origin,
}

/// What the format says about a cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// Nothing: it is as someone wrote it.
    Written,
    /// It is a number, boolean or date of a workbook, which the reader itself spelled.
    Sheet,
    /// It is the text of a JSON string.
    JsonString,
    /// It is any other JSON value.
    Json,
}

impl Cell<'_> {
    /// The cell's decimal mark, in a column that people wrote with `written`.
    fn mark(&self, written: DecimalMark) -> DecimalMark {
        if self.follows_locale() { written } else { DecimalMark::Point }
    }

    fn follows_locale(&self) -> bool {
        matches!(self.origin, Origin::Written | Origin::JsonString)
    }
}

/// A column's type, and how its cells are spelled.
#[derive(PartialEq)]
pub(super) struct ColumnParser {
    pub field: FieldRef,
    mark: DecimalMark,
    dates: DateFormat,
    /// Whether `007` may be read as 7. Only `--types` can say so: a table's column may have been inferred.
    drops_zeros: bool,
    /// Whether a date may be taken from a time of any hour.
    drops_times: bool,
}

/// Why a column cannot be read, and a line that shows it.
#[derive(Clone)]
struct ColumnError {
    line: u64,
    problem: String,
}

/// A cell kept from the first pass for a message.
#[derive(Clone)]
struct ExampleCell {
    line: u64,
    /// Ready to be shown.
    text: String,
}

impl ExampleCell {
    fn of(text: &str, line: u64) -> Self {
        Self { line, text: crate::error::quoted(text) }
    }

    fn refuse(&self, problem: &str) -> ColumnError {
        ColumnError { line: self.line, problem: format!("{} {problem}", self.text) }
    }
}
