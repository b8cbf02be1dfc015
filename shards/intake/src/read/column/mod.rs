//! Turns columns of text into typed Arrow columns, for every format that has no types of its own.
//!
//! ```text
//! first pass:   Survey ── weighs every cell ──► Column (a field, and how its cells are spelled)
//! second pass:  Batch ── reads every cell as its Column says ──► Chunk
//! ```
//!
//! A column that `--types` or a target declares is judged by `amounts` or `dates`, and any other by `inference`.

mod amounts;
mod batch;
mod builder;
mod dates;
mod declared;
mod inference;
mod likeness;
mod survey;
mod typed;
mod value;
mod wishes;

use arrow::datatypes::FieldRef;

pub(super) use self::batch::{Batch, schema_of};
pub(super) use self::declared::Declared;
pub(super) use self::survey::{Locale, Survey, settle};
pub use self::typed::convert;
pub(super) use self::typed::is_spelled;
pub(super) use self::wishes::Wishes;
pub use self::wishes::alike;
use super::spelling::date::DateFormat;
use super::spelling::number::Mark;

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
    fn mark(&self, written: Mark) -> Mark {
        if self.is_local() { written } else { Mark::Point }
    }

    fn is_local(&self) -> bool {
        matches!(self.origin, Origin::Written | Origin::JsonString)
    }
}

/// A column's type, and how its cells are spelled.
#[derive(PartialEq)]
pub(super) struct Column {
    pub field: FieldRef,
    mark: Mark,
    dates: DateFormat,
    /// Whether `007` may be read as 7. Only `--types` can say so: a table's column may have been inferred.
    drops_zeros: bool,
    /// Whether a date may be taken from a time of any hour.
    drops_times: bool,
}

/// Why a column cannot be read, and a line that shows it.
#[derive(Clone)]
struct Refusal {
    line: u64,
    problem: String,
}

/// A cell kept from the first pass for a message.
#[derive(Clone)]
struct Witness {
    line: u64,
    /// Ready to be shown.
    text: String,
}

impl Witness {
    fn of(text: &str, line: u64) -> Self {
        Self { line, text: crate::error::quoted(text) }
    }

    fn refuse(&self, problem: &str) -> Refusal {
        Refusal { line: self.line, problem: format!("{} {problem}", self.text) }
    }
}
