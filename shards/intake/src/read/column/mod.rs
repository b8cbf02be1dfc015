//! Turns columns of text into typed Arrow columns, for every format that has no types of its own.
//!
//! ```text
//! first pass:   ColumnProfile ── observes every cell ──► ColumnParser (a type, and how its cells are spelled)
//! second pass:  ChunkBuilder ── reads every cell with its ColumnParser ──► Chunk
//! ```
//!
//! A column is *declared* if its type comes from `--types`, a *pick* (a job's request for a column) or a *target* (the
//! schema of an existing table). The `request` module collects these types. For a declared column, the first pass finds
//! only how the cells are spelled: `amounts` detects the decimal mark, and `dates` the order of day and month. For any
//! other column, `inference` finds the type.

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

/// Where a cell's text came from, which decides how it may be parsed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// Text as someone wrote it, such as a cell of a CSV file.
    Written,
    /// A typed value that the reader itself formatted, such as a number, boolean or date of a workbook.
    Sheet,
    /// The contents of a JSON string.
    JsonString,
    /// The text of any other JSON value.
    Json,
}

impl Cell<'_> {
    /// The decimal mark to parse this cell with: the column's mark, `written`, if a person may have typed the
    /// cell, and otherwise a point.
    fn mark(&self, written: DecimalMark) -> DecimalMark {
        if self.follows_locale() { written } else { DecimalMark::Point }
    }

    fn follows_locale(&self) -> bool {
        matches!(self.origin, Origin::Written | Origin::JsonString)
    }
}

/// The outcome of the first pass for one column: its type, and how to parse its cells.
#[derive(PartialEq)]
pub(super) struct ColumnParser {
    pub field: FieldRef,
    mark: DecimalMark,
    dates: DateFormat,
    /// Whether `007` may be read as 7. This is allowed only if `--types` or a job asked for the column's type. It is
    /// not allowed if the type comes from an existing table, since that type may itself have been inferred.
    drops_zeros: bool,
    /// Whether a timestamp may be read as a date by dropping its time of day.
    drops_times: bool,
}

/// Why a column cannot be read, and the line number of the cell at fault.
#[derive(Clone)]
struct ColumnError {
    line: u64,
    problem: String,
}

/// A cell that is remembered while a column is inspected, so that an error message can quote it.
#[derive(Clone)]
struct ExampleCell {
    line: u64,
    /// The cell's text, already quoted and truncated for a message.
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
