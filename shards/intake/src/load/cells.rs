//! Reads single cells of a column, whatever its Arrow type.

use std::fmt::Write;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use arrow::datatypes::Field;

use super::format;
use super::values::Values;
use crate::chunk::holds_json;
use crate::error::quoted;
use crate::json;

/// One Arrow column, with access to its cells by row.
pub(super) struct Cells {
    nulls: Option<NullBuffer>,
    pub values: Values,
}

impl Cells {
    pub fn new(field: &Field, array: &ArrayRef) -> Self {
        Self::nested(array, holds_json(field), 0)
    }

    pub fn nested(array: &ArrayRef, is_json: bool, depth: usize) -> Self {
        let values = Values::new(array, is_json, depth).unwrap_or_else(Values::Unusable);
        Self { nulls: array.nulls().filter(|nulls| nulls.null_count() > 0).cloned(), values }
    }

    /// Whether Arrow marks the cell as null. In JSON Lines that means a missing key, as opposed to a written `null`.
    #[inline]
    pub fn is_missing(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    #[inline(always)]
    pub fn is_null(&self, row: usize) -> bool {
        self.is_missing(row) || (!matches!(self.values, Values::Text(_) | Values::Signed(_)) && self.holds_null(row))
    }

    fn holds_null(&self, row: usize) -> bool {
        match &self.values {
            Values::Null => true,
            Values::Json(texts) => json::trim(texts.get(row)) == "null",
            Values::Dictionary { keys, values } => values.is_null(keys[row]),
            _ => false,
        }
    }

    /// The value of a cell, if the column holds signed integers. The cell must not be null.
    #[inline]
    pub fn signed(&self, row: usize) -> Option<i64> {
        if let Values::Signed(values) = &self.values { Some(values[row]) } else { None }
    }

    /// Whether a cell holds text, as opposed to an integer that [`Self::text`] would format. The cell must not be null.
    pub fn is_text(&self, row: usize) -> bool {
        match &self.values {
            Values::Text(_) => true,
            Values::Json(texts) => json::trim(texts.get(row)).starts_with('"'),
            Values::Dictionary { keys, values } => values.is_text(keys[row]),
            _ => false,
        }
    }

    /// The text of a cell, or the digits of an integer. Any other type is refused. The cell must not be null.
    #[inline]
    pub fn text<'a>(&'a self, row: usize, scratch: &'a mut String) -> Result<&'a str, String> {
        match &self.values {
            Values::Text(texts) => Ok(texts.get(row)),
            _ => self.converted_text(row, scratch),
        }
    }

    fn converted_text<'a>(&'a self, row: usize, scratch: &'a mut String) -> Result<&'a str, String> {
        scratch.clear();
        match &self.values {
            Values::Dictionary { keys, values } => return values.text(keys[row], scratch),
            Values::Json(texts) => match json::trim(texts.get(row)) {
                string if string.starts_with('"') => return json::read_string(string, scratch),
                integer if json::is_integer(integer) => return Ok(integer),
                _ => return Err(self.not_text(row)),
            },
            Values::Signed(values) => _ = write!(scratch, "{}", values[row]),
            Values::Unsigned(values) => _ = write!(scratch, "{}", values[row]),
            Values::Decimal { unscaled, scale } if *scale <= 0 => format::decimal(unscaled[row], *scale, scratch),
            _ => return Err(self.not_text(row)),
        }
        Ok(scratch)
    }

    #[cold]
    fn not_text(&self, row: usize) -> String {
        let kind = match &self.values {
            Values::Bytes(_) => "the binary value",
            Values::Float(_) | Values::Double(_) => "the float",
            Values::Decimal { .. } => "the decimal",
            Values::Temporal(..) => "the date or time",
            _ => "the value",
        };
        match self.label(row, &mut String::new()) {
            Ok(label) => format!("{kind} {} is neither text nor an integer; write it as one of those", quoted(label)),
            Err(problem) => problem,
        }
    }

    /// A cell of any type as text: a string without its quotes, and anything else as its JSON. The cell must not be
    /// null.
    pub fn label<'a>(&'a self, row: usize, scratch: &'a mut String) -> Result<&'a str, String> {
        if self.is_text(row) {
            return self.text(row, scratch);
        }
        scratch.clear();
        self.render(row, 0, scratch)?;
        // Any string rendered here is a number, a time or hexadecimal bytes, so it has no escapes to undo.
        Ok(scratch.trim_matches('"'))
    }
}
