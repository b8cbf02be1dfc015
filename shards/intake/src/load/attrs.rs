//! Joins a row's `attrs` cell and its attribute columns into one canonical object.

use super::mapping::{ChunkColumn, ColumnMapping};
use super::render::check_size;
use super::row_error::RowError;
use super::values::Values;
use crate::error::quoted;
use crate::json;

/// Builds the attrs of each row, in buffers that are reused from row to row.
#[derive(Default)]
pub(super) struct AttrsWriter {
    from_columns: String,
    from_cell: String,
    merged: String,
}

impl AttrsWriter {
    /// Builds the JSON attrs of a row that puts a record, or returns `""` if it has none. `exported` says whether the
    /// row came from a Backsight export, in which case columns that the store computes are left out.
    #[inline]
    pub fn write(&mut self, mapping: &ColumnMapping, row: usize, exported: bool) -> Result<&str, RowError> {
        write_columns(mapping, row, exported, &mut self.from_columns)?;
        match mapping.attrs.pick(row)? {
            Some(attrs) => self.add_cell(attrs.column, row).map_err(|problem| attrs.column.error(problem)),
            None => Ok(&self.from_columns),
        }
    }

    fn add_cell(&mut self, column: &ChunkColumn, row: usize) -> Result<&str, String> {
        let cells = &column.cells;
        self.from_cell.clear();
        if cells.is_text(row) {
            let text = cells.text(row, &mut self.merged)?;
            require_object(text)?;
            json::write_canonical(text, 0, &mut self.from_cell)?;
            check_size(self.from_cell.len())?;
        } else {
            cells.render(row, 0, &mut self.from_cell)?;
            require_object(&self.from_cell)?;
        }

        // An Arrow struct has every field in every row. A null field therefore means an absent attribute, just as a
        // null in an attribute column does.
        let drop_nulls = matches!(cells.values, Values::Struct(_));
        if self.from_cell == "{}" {
            Ok(&self.from_columns)
        } else if self.from_columns.is_empty() && !drop_nulls {
            Ok(&self.from_cell)
        } else {
            self.merge(drop_nulls)
        }
    }

    fn merge(&mut self, drop_nulls: bool) -> Result<&str, String> {
        let split = |object| json::members(object).map_err(|error| json::syntax_problem(&error));
        let mut members = split(&self.from_cell)?;
        members.retain(|(_, value)| !(drop_nulls && *value == "null"));
        if !self.from_columns.is_empty() {
            members.extend(split(&self.from_columns)?);
        }
        members.sort_unstable();
        // An export may have an attribute both as a column and inside `attrs`. Equal copies are not a conflict.
        members.dedup();
        if let Some(pair) = members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(format!("the key {} is also a column, with another value; keep one", quoted(&pair[0].0)));
        }

        self.merged.clear();
        for (key, value) in &members {
            open_member(&mut self.merged);
            json::write_string(key, &mut self.merged);
            self.merged.push(':');
            self.merged.push_str(value);
        }
        close_object(&mut self.merged)?;
        Ok(&self.merged)
    }
}

#[inline]
fn write_columns(mapping: &ColumnMapping, row: usize, exported: bool, out: &mut String) -> Result<(), RowError> {
    out.clear();
    for attribute in mapping.attributes.iter().filter(|attribute| attribute.applies(row, exported)) {
        open_member(out);
        out.push_str(&attribute.key);
        attribute.column.cells.render(row, 1, out).map_err(|problem| attribute.column.error(problem))?;
    }
    close_object(out).map_err(RowError::in_row)
}

fn open_member(object: &mut String) {
    object.push(if object.is_empty() { '{' } else { ',' });
}

/// Appends the closing brace. An object with no members stays `""`, which is how a row without attrs is represented.
#[inline]
fn close_object(object: &mut String) -> Result<(), String> {
    if object.is_empty() {
        return Ok(());
    }
    object.push('}');
    check_size(object.len())
}

fn require_object(text: &str) -> Result<(), String> {
    if json::trim(text).starts_with('{') {
        return Ok(());
    }
    Err(format!("{} is not a JSON object; write attrs like {{\"size\": 1}}", quoted(text)))
}
