//! Copies cells into a new Arrow array whose bytes depend only on the values. The space that a null occupies is zeroed,
//! and the buffers hold no leftover data from other rows.

use std::mem;

use arrow::array::{ArrayData, ArrayRef, BooleanBufferBuilder, NullBufferBuilder, make_array};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, Field, TimeUnit};

use crate::OutputError;
use crate::cell::{Cell, JSON_EXTENSION};
use crate::text::{Scalar, cell_text};

/// Bytes added to each cell's size estimate, so that even empty cells count towards the limit on buffered bytes.
const CELL_BYTES: usize = 4;

/// Builds an Arrow array from cells. The array's type must be one that [`stored`](super::types::stored) returns, which
/// are the types used in output files.
pub(super) struct Builder {
    data_type: DataType,
    is_json: bool,
    len: usize,
    nulls: NullBufferBuilder,
    bits: BooleanBufferBuilder,
    bytes: Vec<u8>,
    /// Where each row ends in `bytes` or in the child, for types of varying length.
    ends: Vec<usize>,
    children: Vec<Builder>,
    has_overflowed: bool,
}

impl Builder {
    pub(super) fn new(field: &Field) -> Self {
        let children = match field.data_type() {
            DataType::List(child) | DataType::FixedSizeList(child, _) | DataType::Map(child, _) => {
                vec![Self::new(child)]
            }
            DataType::Struct(members) => members.iter().map(|member| Self::new(member)).collect(),
            _ => Vec::new(),
        };
        Self {
            data_type: field.data_type().clone(),
            is_json: field.extension_type_name() == Some(JSON_EXTENSION.1),
            len: 0,
            nulls: NullBufferBuilder::new(0),
            bits: BooleanBufferBuilder::new(0),
            bytes: Vec::new(),
            ends: Vec::new(),
            children,
            has_overflowed: false,
        }
    }

    /// Adds a cell, and returns about how many bytes it takes.
    pub(super) fn push(&mut self, cell: Cell<'_>) -> usize {
        let before = self.bytes.len();
        self.len += 1;
        self.nulls.append(!matches!(cell, Cell::Null));
        let mut nested = 0;
        match cell {
            Cell::Null => nested = self.push_blank(),
            Cell::Json(text) => self.bytes.extend_from_slice(text.as_bytes()),
            // A union column is stored as JSON text, so encode its cells as JSON. No other column reaches this arm.
            cell if self.is_json && self.data_type == DataType::Utf8 => cell_text::json(cell, &mut self.bytes),
            cell if self.data_type == DataType::Utf8 => cell_text::plain(cell, &mut self.bytes),
            Cell::Boolean(value) => self.bits.append(value),
            Cell::Text(text) => self.bytes.extend_from_slice(text.as_bytes()),
            Cell::Scalar(Scalar::Timestamp(TimeUnit::Second, _), bytes)
                if matches!(self.data_type, DataType::Timestamp(TimeUnit::Millisecond, _)) =>
            {
                let millis = bytes.try_into().ok().and_then(|bytes| i64::from_ne_bytes(bytes).checked_mul(1000));
                self.has_overflowed |= millis.is_none();
                self.bytes.extend(millis.unwrap_or(0).to_ne_bytes());
            }
            Cell::Scalar(_, bytes) | Cell::Binary(bytes) => self.bytes.extend_from_slice(bytes),
            Cell::List(items, rows) => nested = rows.map(|row| self.children[0].push(items.cell(row))).sum(),
            Cell::Map(entries, rows) => {
                nested = rows.map(|row| self.children[0].push(Cell::Struct(entries, row))).sum()
            }
            Cell::Struct(members, row) => {
                nested =
                    self.children.iter_mut().zip(members).map(|(child, member)| child.push(member.cell(row))).sum();
            }
        }
        match self.data_type {
            DataType::Utf8 | DataType::Binary => self.ends.push(self.bytes.len()),
            DataType::List(_) | DataType::Map(..) => self.ends.push(self.children[0].len),
            _ => {}
        }
        CELL_BYTES + nested + self.bytes.len() - before
    }

    /// Returns the cells pushed so far as an array, and empties the builder.
    pub(super) fn finish(&mut self) -> Result<ArrayRef, OutputError> {
        self.take_data().map(make_array)
    }

    /// Appends the placeholder value that Arrow keeps in a null's slot. Returns about how many bytes this added to the
    /// child builders of a struct or a fixed-size list, and 0 for other types.
    fn push_blank(&mut self) -> usize {
        match &self.data_type {
            DataType::Struct(_) => return self.children.iter_mut().map(|child| child.push(Cell::Null)).sum(),
            DataType::FixedSizeList(_, size) => return (0..*size).map(|_| self.children[0].push(Cell::Null)).sum(),
            DataType::Boolean => self.bits.append(false),
            DataType::FixedSizeBinary(width) => self.bytes.resize(self.bytes.len() + *width as usize, 0),
            other => self.bytes.resize(self.bytes.len() + other.primitive_width().unwrap_or(0), 0),
        }
        0
    }

    fn take_data(&mut self) -> Result<ArrayData, OutputError> {
        if self.has_overflowed {
            return Err(OutputError::Encode("a timestamp is too far from 1970 for Parquet".to_owned()));
        }
        let bytes = Buffer::from_vec(mem::take(&mut self.bytes));
        let buffers = match self.data_type {
            DataType::Null | DataType::Struct(_) | DataType::FixedSizeList(..) => Vec::new(),
            DataType::Boolean => vec![self.bits.finish().into_inner()],
            DataType::Utf8 | DataType::Binary => vec![self.take_offsets()?, bytes],
            DataType::List(_) | DataType::Map(..) => vec![self.take_offsets()?],
            _ => vec![bytes],
        };
        let data = ArrayData::builder(self.data_type.clone())
            .len(mem::take(&mut self.len))
            .nulls(self.nulls.finish().filter(|_| self.data_type != DataType::Null))
            .buffers(buffers)
            .child_data(self.children.iter_mut().map(Self::take_data).collect::<Result<_, _>>()?)
            .align_buffers(true);
        Ok(data.build()?)
    }

    fn take_offsets(&mut self) -> Result<Buffer, OutputError> {
        let offsets: Result<Vec<i32>, _> = [0].into_iter().chain(self.ends.drain(..)).map(i32::try_from).collect();
        offsets.map(Buffer::from_vec).map_err(|_| OutputError::Encode("a value is larger than 2 GiB".to_owned()))
    }
}
