//! A *pick* is one column that a job needs from a file: how to find the column, and the type to read it as.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};

use super::column::same_name;
use super::notes::listing;
use crate::IntakeError;
use crate::error::quoted;

/// A request to read one column as a given type. Several requests may name the same column of a file, to read it as
/// different types.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pick {
    /// Which column of the file to read.
    pub column: ColumnRef,
    /// The type to read the column as.
    pub read_as: ReadAs,
    /// Whether a file that lacks the column is refused.
    pub required: bool,
}

/// Which column of a file is meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ColumnRef {
    /// The column of this name, or else the only column whose name differs just in letter case, spaces, `_` and `-`.
    Name(String),
    /// The column at this position, counted from 0.
    Position(usize),
}

/// The type that a column is read as, whatever its type or notation in the file. A value that the conversion would
/// change is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadAs {
    /// The column's own type, or the type inferred from its text.
    Any,
    /// `Utf8`.
    Text,
    /// `Int32`.
    Int32,
    /// `Int64`.
    Int64,
    /// `Decimal128` with this many places.
    Decimal(i8),
    /// `Date32`, from dates or from timestamps at midnight.
    Date,
    /// `Date32`, from dates or from any timestamps, whose time of day is dropped.
    Day,
}

impl ReadAs {
    pub(super) fn data_type(self) -> Option<DataType> {
        Some(match self {
            Self::Any => return None,
            Self::Text => DataType::Utf8,
            Self::Int32 => DataType::Int32,
            Self::Int64 => DataType::Int64,
            Self::Decimal(scale) => DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale),
            Self::Date | Self::Day => DataType::Date32,
        })
    }
}

impl Pick {
    /// Requests a column that the file must have.
    pub fn required(name: &str, read_as: ReadAs) -> Self {
        Self { column: ColumnRef::Name(name.to_owned()), read_as, required: true }
    }

    /// Requests a column that the file is allowed to lack.
    pub fn optional(name: &str, read_as: ReadAs) -> Self {
        Self { required: false, ..Self::required(name, read_as) }
    }

    pub(super) fn name(&self) -> Option<&str> {
        match &self.column {
            ColumnRef::Name(name) => Some(name),
            ColumnRef::Position(_) => None,
        }
    }

    /// Finds the column's position in `names`. `written` is the header as the file has it, before blank and repeated
    /// names were made distinct.
    pub(super) fn locate(
        &self,
        source: &str,
        names: &[String],
        written: &[String],
    ) -> Result<Option<usize>, IntakeError> {
        let refuse = |problem: String| {
            let columns = listing(names.iter().map(|name| quoted(name)));
            Err(IntakeError::malformed(source, format!("{problem}; the columns are {columns}")))
        };
        let (found, sought) = match &self.column {
            ColumnRef::Position(at) => {
                ((*at < names.len()).then_some(*at), format!("at position {at}, counting from 0"))
            }
            ColumnRef::Name(name) => {
                let having = |names: &[String], is_it: &dyn Fn(&str) -> bool| {
                    Some((0..names.len()).filter(|at| is_it(&names[*at])).collect::<Vec<_>>())
                        .filter(|found| !found.is_empty())
                };
                let found = having(written, &|other| other == name)
                    .or_else(|| having(written, &|other| same_name(other, name)))
                    .or_else(|| having(names, &|other| same_name(other, name)))
                    .or_else(|| having(written, &|other| same_name(&joined(other), &joined(name))));
                match found.as_deref() {
                    Some([_, _, ..]) => return refuse(format!("more than one column is named {}", quoted(name))),
                    found => (found.map(|found| found[0]), quoted(name)),
                }
            }
        };
        // A file with no columns has no rows either, so no required value is missing.
        if found.is_none() && self.required && !names.is_empty() {
            return refuse(format!("there is no column {sought}"));
        }
        Ok(found)
    }
}

fn joined(name: &str) -> String {
    name.replace([' ', '_', '-'], "")
}
