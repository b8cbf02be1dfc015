//! Reads an Arrow array of any type one value, or *cell*, at a time, so that encoders need not know Arrow's layouts.

use std::ops::Range;

use arrow::array::{
    Array, AsArray, BooleanArray, FixedSizeBinaryArray, GenericByteArray, GenericByteViewArray, GenericListViewArray,
    OffsetSizeTrait, RecordBatch,
};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{
    ByteArrayType, ByteViewType, DataType, Field, Int16Type, Int32Type, Int64Type, RunEndIndexType, Schema,
};

use crate::OutputError;
use crate::text::Scalar;

/// The metadata entry that marks a text field as JSON.
pub(crate) const JSON_EXTENSION: (&str, &str) = ("ARROW:extension:name", "arrow.json");

/// One value.
pub(crate) enum Cell<'a> {
    Null,
    Boolean(bool),
    /// A number or a time, as its native bytes.
    Scalar(&'a Scalar, &'a [u8]),
    Text(&'a str),
    /// Text that claims to be JSON.
    Json(&'a str),
    Binary(&'a [u8]),
    /// A reader of the child array that holds every list's items, and the range of this list's items in it.
    List(&'a CellReader<'a>, Range<usize>),
    /// Readers of the child arrays that hold every map's keys and values, and the range of this map's entries in them.
    Map(&'a [CellReader<'a>; 2], Range<usize>),
    /// A reader for each member, and the row to read from each.
    Struct(&'a [CellReader<'a>], usize),
}

/// Reads the cells of one array. The array's type is examined once, so reading a cell is cheap.
pub(crate) struct CellReader<'a> {
    pub(crate) name: &'a str,
    nulls: Option<&'a NullBuffer>,
    layout: Layout<'a>,
}

type ByRow<'a, T> = Box<dyn Fn(usize) -> T + 'a>;

enum Layout<'a> {
    Null,
    Boolean(&'a BooleanArray),
    Scalar {
        scalar: Scalar,
        bytes: Buffer,
        width: usize,
    },
    Text(&'a dyn Values<str>),
    Json(&'a dyn Values<str>),
    Binary(&'a dyn Values<[u8]>),
    List(Box<CellReader<'a>>, ByRow<'a, Range<usize>>),
    Map(Box<[CellReader<'a>; 2]>, ByRow<'a, Range<usize>>),
    Struct(Vec<CellReader<'a>>),
    /// A dictionary, a run-end encoding or a union: each row points to a row of one of several child arrays.
    Indirect(Vec<CellReader<'a>>, ByRow<'a, (usize, usize)>),
}

impl<'a> CellReader<'a> {
    /// A reader for each column of `batch`, with the names and metadata of `schema`.
    pub(crate) fn of_batch(schema: &'a Schema, batch: &'a RecordBatch) -> Result<Vec<Self>, OutputError> {
        let expected = schema.fields().len();
        let found = batch.num_columns();
        if expected != found {
            return Err(OutputError::Encode(format!("a batch has {found} columns in place of {expected}")));
        }
        let column = |field: &'a Field, array: &'a dyn Array| {
            let name = field.name();
            let expected = field.data_type();
            let found = array.data_type();
            if !expected.equals_datatype(found) {
                return Err(OutputError::Encode(format!("column {name:?} is {found} in place of {expected}")));
            }
            Self::new(field, array)
        };
        schema.fields().iter().zip(batch.columns()).map(|(field, array)| column(field, array.as_ref())).collect()
    }

    fn new(field: &'a Field, array: &'a dyn Array) -> Result<Self, OutputError> {
        Ok(Self { name: field.name(), nulls: array.nulls(), layout: Layout::new(field, array)? })
    }

    pub(crate) fn cell(&self, row: usize) -> Cell<'_> {
        if self.nulls.is_some_and(|nulls| nulls.is_null(row)) {
            return Cell::Null;
        }
        match &self.layout {
            Layout::Null => Cell::Null,
            Layout::Boolean(array) => Cell::Boolean(array.value(row)),
            Layout::Scalar { scalar, bytes, width } => Cell::Scalar(scalar, &bytes[row * width..][..*width]),
            Layout::Text(values) => Cell::Text(values.at(row)),
            Layout::Json(values) => Cell::Json(values.at(row)),
            Layout::Binary(values) => Cell::Binary(values.at(row)),
            Layout::List(items, range) => Cell::List(items, range(row)),
            Layout::Map(entries, range) => Cell::Map(entries, range(row)),
            Layout::Struct(members) => Cell::Struct(members, row),
            Layout::Indirect(columns, locate) => {
                let (column, row) = locate(row);
                columns[column].cell(row)
            }
        }
    }
}

impl<'a> Layout<'a> {
    fn new(field: &'a Field, array: &'a dyn Array) -> Result<Self, OutputError> {
        let is_json = field.extension_type_name() == Some(JSON_EXTENSION.1);
        let text = if is_json { Self::Json } else { Self::Text };
        Ok(match array.data_type() {
            DataType::Null => Self::Null,
            DataType::Boolean => Self::Boolean(array.as_boolean()),
            DataType::Utf8 => text(array.as_string::<i32>()),
            DataType::LargeUtf8 => text(array.as_string::<i64>()),
            DataType::Utf8View => text(array.as_string_view()),
            DataType::Binary => Self::Binary(array.as_binary::<i32>()),
            DataType::LargeBinary => Self::Binary(array.as_binary::<i64>()),
            DataType::BinaryView => Self::Binary(array.as_binary_view()),
            DataType::FixedSizeBinary(_) => Self::Binary(array.as_fixed_size_binary()),
            DataType::List(item) => Self::list::<i32>(item, array)?,
            DataType::LargeList(item) => Self::list::<i64>(item, array)?,
            DataType::ListView(item) => Self::list_view(item, array.as_list_view::<i32>())?,
            DataType::LargeListView(item) => Self::list_view(item, array.as_list_view::<i64>())?,
            DataType::FixedSizeList(item, size) => {
                let items = CellReader::new(item, array.as_fixed_size_list().values())?;
                let size = *size as usize;
                Self::List(Box::new(items), Box::new(move |row| row * size..(row + 1) * size))
            }
            DataType::Map(..) => {
                let map = array.as_map();
                let (key, value) = map.entries_fields();
                let entries = [CellReader::new(key, map.keys())?, CellReader::new(value, map.values())?];
                Self::Map(Box::new(entries), ranges(map.value_offsets()))
            }
            DataType::Struct(fields) => {
                let members = fields.iter().zip(array.as_struct().columns());
                Self::Struct(members.map(|(field, member)| CellReader::new(field, member)).collect::<Result<_, _>>()?)
            }
            DataType::Dictionary(..) => match array.as_any_dictionary() {
                // With no values every row is null, and `normalized_keys` would panic.
                dictionary if dictionary.values().is_empty() => Self::Null,
                dictionary => {
                    let keys = dictionary.normalized_keys();
                    Self::Indirect(
                        vec![CellReader::new(field, dictionary.values())?],
                        Box::new(move |row| (0, keys[row])),
                    )
                }
            },
            DataType::RunEndEncoded(ends, _) => match ends.data_type() {
                DataType::Int16 => Self::runs::<Int16Type>(field, array)?,
                DataType::Int32 => Self::runs::<Int32Type>(field, array)?,
                _ => Self::runs::<Int64Type>(field, array)?,
            },
            DataType::Union(fields, _) => {
                let union = array.as_union();
                let mut variants = Vec::new();
                let mut positions = [0u8; 128];
                for (id, field) in fields.iter() {
                    positions[id as usize] = variants.len() as u8;
                    variants.push(CellReader::new(field, union.child(id))?);
                }
                let locate = move |row| (positions[union.type_id(row) as usize].into(), union.value_offset(row));
                Self::Indirect(variants, Box::new(locate))
            }
            other => {
                let (scalar, width) = Scalar::of(other)?;
                let data = array.to_data();
                Self::Scalar { scalar, bytes: data.buffers()[0].slice(data.offset() * width), width }
            }
        })
    }

    fn list<O: OffsetSizeTrait>(item: &'a Field, array: &'a dyn Array) -> Result<Self, OutputError> {
        let list = array.as_list::<O>();
        Ok(Self::List(Box::new(CellReader::new(item, list.values())?), ranges(list.value_offsets())))
    }

    fn list_view<O: OffsetSizeTrait>(item: &'a Field, list: &'a GenericListViewArray<O>) -> Result<Self, OutputError> {
        let range = move |row| {
            let start = list.value_offset(row).as_usize();
            start..start + list.value_size(row).as_usize()
        };
        Ok(Self::List(Box::new(CellReader::new(item, list.values())?), Box::new(range)))
    }

    fn runs<R: RunEndIndexType>(field: &'a Field, array: &'a dyn Array) -> Result<Self, OutputError> {
        let runs = array.as_run::<R>();
        let locate = move |row| (0, runs.get_physical_index(row));
        Ok(Self::Indirect(vec![CellReader::new(field, runs.values())?], Box::new(locate)))
    }
}

fn ranges<O: OffsetSizeTrait>(offsets: &[O]) -> ByRow<'_, Range<usize>> {
    Box::new(move |row| offsets[row].as_usize()..offsets[row + 1].as_usize())
}

/// An array of text or of bytes, in any layout.
trait Values<T: ?Sized> {
    fn at(&self, row: usize) -> &T;
}

impl<T: ByteArrayType> Values<T::Native> for GenericByteArray<T> {
    fn at(&self, row: usize) -> &T::Native {
        self.value(row)
    }
}

impl<T: ByteViewType> Values<T::Native> for GenericByteViewArray<T> {
    fn at(&self, row: usize) -> &T::Native {
        self.value(row)
    }
}

impl Values<[u8]> for FixedSizeBinaryArray {
    fn at(&self, row: usize) -> &[u8] {
        self.value(row)
    }
}
