//! Builds one Arrow column from cells.

use std::sync::Arc;

use arrow::array::{
    ArrayData, ArrayRef, BinaryBuilder, BooleanBuilder, NullBufferBuilder, StringBuilder, make_array, new_null_array,
};
use arrow::buffer::MutableBuffer;
use arrow::compute::cast_with_options;
use arrow::datatypes::{DataType, i256};
use arrow::error::ArrowError;
use serde::de::IgnoredAny;

use super::declared::value_type;
use super::value::{self, Problem};
use super::{Cell, ColumnParser, Origin};
use crate::casts::STRICT;
use crate::chunk::holds_json;
use crate::error::quoted;
use crate::json;
use crate::read::spelling::trimmed;

pub(super) struct ColumnBuilder<'a> {
    column: &'a ColumnParser,
    value_type: &'a DataType,
    buffers: Buffers,
}

enum Buffers {
    Text(StringBuilder),
    Json(StringBuilder),
    Booleans(BooleanBuilder),
    Bytes(BinaryBuilder),
    Fixed {
        width: usize,
        bits: MutableBuffer,
        nulls: NullBufferBuilder,
    },
    /// The row count of a column whose type cannot be read from text, and which can therefore hold only nulls.
    Nulls(usize),
}

impl<'a> ColumnBuilder<'a> {
    pub fn new(column: &'a ColumnParser) -> Self {
        use DataType::*;
        let value_type = value_type(column.field.data_type());
        // Start with no capacity: in a very wide file, Arrow's default capacity for each column would add up to many
        // times the size limit of a chunk.
        let buffers = match (value_type, value_type.primitive_width()) {
            (Utf8 | LargeUtf8 | Utf8View, _) if holds_json(&column.field) => {
                Buffers::Json(StringBuilder::with_capacity(0, 0))
            }
            (Utf8 | LargeUtf8 | Utf8View, _) => Buffers::Text(StringBuilder::with_capacity(0, 0)),
            (Binary | LargeBinary | BinaryView | FixedSizeBinary(_), _) => {
                Buffers::Bytes(BinaryBuilder::with_capacity(0, 0))
            }
            (Boolean, _) => Buffers::Booleans(BooleanBuilder::with_capacity(0)),
            (_, Some(width)) => Buffers::Fixed { width, bits: MutableBuffer::new(0), nulls: NullBufferBuilder::new(0) },
            (_, None) => Buffers::Nulls(0),
        };
        Self { column, value_type, buffers }
    }

    /// The bytes that a cell takes even when it is null, with its validity bit counted as a byte.
    pub fn fixed_bytes(&self) -> usize {
        match self.buffers {
            Buffers::Booleans(_) => 1,
            Buffers::Fixed { width, .. } => width + 1,
            _ => 5,
        }
    }

    /// Adds cells that are already trimmed. On failure, returns the index of the first bad cell and its problem.
    #[inline]
    pub fn extend<'c>(&mut self, cells: impl Iterator<Item = Option<Cell<'c>>>) -> Result<(), (usize, String)> {
        match &mut self.buffers {
            Buffers::Text(texts) if self.column.field.is_nullable() => {
                cells.for_each(|cell| texts.append_option(cell.map(|cell| cell.text)));
                Ok(())
            }
            _ => cells.enumerate().try_for_each(|(row, cell)| self.push(cell).map_err(|problem| (row, problem))),
        }
    }

    /// Adds a cell, or says why it does not fit.
    #[inline(always)]
    pub fn push(&mut self, cell: Option<Cell>) -> Result<(), String> {
        let cell = match (&self.buffers, cell) {
            (Buffers::Text(_), cell) => cell,
            (Buffers::Json(_), Some(cell)) if cell.origin == Origin::JsonString => Some(cell),
            (_, cell) => {
                cell.map(|cell| Cell { text: trimmed(cell.text), ..cell }).filter(|cell| !cell.text.is_empty())
            }
        };
        match cell {
            Some(cell) => self.push_value(cell).map_err(|problem| format!("{} {problem}", quoted(cell.text))),
            None if self.column.field.is_nullable() => {
                self.push_null();
                Ok(())
            }
            None => Err("the cell is empty, but the table's column allows no nulls".to_owned()),
        }
    }

    #[inline(always)]
    fn push_value(&mut self, cell: Cell) -> Result<(), Problem> {
        if let Buffers::Fixed { width, bits, nulls } = &mut self.buffers
            && let Some(value) = self.column.plain(cell, self.value_type)
        {
            push_bits(bits, *width, value.into());
            nulls.append_non_null();
            return Ok(());
        }
        self.push_any_value(cell)
    }

    fn push_any_value(&mut self, cell: Cell) -> Result<(), Problem> {
        match &mut self.buffers {
            Buffers::Text(cells) => cells.append_value(cell.text),
            Buffers::Json(cells) if cell.origin == Origin::JsonString => {
                let mut string = String::new();
                json::write_string(cell.text, &mut string);
                cells.append_value(string);
            }
            Buffers::Json(cells) => {
                if cell.origin != Origin::Json && serde_json::from_str::<IgnoredAny>(cell.text).is_err() {
                    return Err("is not JSON, as the column needs; a JSON string has quotes of its own".to_owned());
                }
                cells.append_value(cell.text);
            }
            Buffers::Booleans(cells) => cells.append_value(value::boolean(cell.text)?),
            Buffers::Bytes(cells) => match (value::bytes(cell.text)?, self.value_type) {
                (bytes, &DataType::FixedSizeBinary(size)) if bytes.len() != size as usize => {
                    return Err(format!("is not {size} bytes long, as the column needs"));
                }
                (bytes, _) => cells.append_value(bytes),
            },
            Buffers::Fixed { width, bits, nulls } => {
                push_bits(bits, *width, self.column.fixed(cell, self.value_type)?);
                nulls.append_non_null();
            }
            Buffers::Nulls(_) => return Err(value::unreadable(self.value_type)),
        }
        Ok(())
    }

    fn push_null(&mut self) {
        match &mut self.buffers {
            Buffers::Text(cells) | Buffers::Json(cells) => cells.append_null(),
            Buffers::Booleans(cells) => cells.append_null(),
            Buffers::Bytes(cells) => cells.append_null(),
            Buffers::Fixed { width, bits, nulls } => {
                bits.extend_zeros(*width);
                nulls.append_null();
            }
            Buffers::Nulls(count) => *count += 1,
        }
    }

    pub fn finish(self) -> Result<ArrayRef, ArrowError> {
        let data_type = self.column.field.data_type();
        let array: ArrayRef = match self.buffers {
            Buffers::Text(mut cells) | Buffers::Json(mut cells) => Arc::new(cells.finish()),
            Buffers::Booleans(mut cells) => Arc::new(cells.finish()),
            Buffers::Bytes(mut cells) => Arc::new(cells.finish()),
            Buffers::Fixed { bits, mut nulls, .. } => {
                let data = ArrayData::builder(self.value_type.clone()).len(nulls.len()).nulls(nulls.finish());
                make_array(data.add_buffer(bits.into()).build()?)
            }
            Buffers::Nulls(count) => new_null_array(data_type, count),
        };
        // The cast changes only the Arrow encoding, such as to a dictionary or a view, and never a value.
        cast_with_options(&array, data_type, &STRICT)
    }
}

#[inline(always)]
fn push_bits(bits: &mut MutableBuffer, width: usize, value: i128) {
    match width {
        1 => bits.push(value as i8),
        2 => bits.push(value as i16),
        4 => bits.push(value as i32),
        8 => bits.push(value as i64),
        16 => bits.push(value),
        _ => bits.push(i256::from_i128(value)),
    }
}
