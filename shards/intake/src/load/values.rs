//! Reduces any Arrow column to the few kinds of value that a load distinguishes.
//!
//! Nothing here expands its input: a dictionary stays a dictionary, and a column of a billion nulls takes no memory.

use std::ops::Range;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryViewArray, BooleanArray, FixedSizeBinaryArray, LargeBinaryArray,
    LargeStringArray, StringArray, StringViewArray,
};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, DataType, Field, FieldRef, Float32Type, Float64Type, Int64Type, UInt64Type,
    i256,
};

use super::cells::Cells;
use super::format::Temporal;
use crate::chunk::holds_json;
use crate::json;

pub(super) enum Values {
    Null,
    Text(Texts),
    Json(Texts),
    Bytes(Bytes),
    Boolean(BooleanArray),
    Signed(ScalarBuffer<i64>),
    Unsigned(ScalarBuffer<u64>),
    Float(ScalarBuffer<f32>),
    Double(ScalarBuffer<f64>),
    Decimal {
        unscaled: ScalarBuffer<i256>,
        scale: i8,
    },
    Temporal(ScalarBuffer<i64>, Temporal),
    Dictionary {
        keys: Vec<usize>,
        values: Box<Cells>,
    },
    List {
        spans: Spans,
        items: Box<Cells>,
    },
    /// A struct's fields, sorted by name as canonical JSON requires.
    Struct(Vec<(String, Cells)>),
    Map {
        spans: Spans,
        keys: Box<Cells>,
        values: Box<Cells>,
    },
    /// A column of an unsupported type. The message is raised only if a row needs one of the column's values.
    Unusable(String),
}

pub(super) enum Texts {
    Plain(StringArray),
    Large(LargeStringArray),
    View(StringViewArray),
}

impl Texts {
    #[inline]
    pub fn get(&self, row: usize) -> &str {
        match self {
            Self::Plain(array) => array.value(row),
            Self::Large(array) => array.value(row),
            Self::View(array) => array.value(row),
        }
    }
}

pub(super) enum Bytes {
    Plain(BinaryArray),
    Large(LargeBinaryArray),
    View(BinaryViewArray),
    Fixed(FixedSizeBinaryArray),
}

impl Bytes {
    pub fn get(&self, row: usize) -> &[u8] {
        match self {
            Self::Plain(array) => array.value(row),
            Self::Large(array) => array.value(row),
            Self::View(array) => array.value(row),
            Self::Fixed(array) => array.value(row),
        }
    }
}

/// Which items belong to each row of a list or a map.
pub(super) enum Spans {
    Listed(Vec<Range<usize>>),
    Fixed(usize),
}

impl Spans {
    fn between<T: ArrowNativeType>(offsets: &[T]) -> Self {
        Self::Listed(offsets.windows(2).map(|pair| pair[0].as_usize()..pair[1].as_usize()).collect())
    }

    fn sized<T: ArrowNativeType>(offsets: &[T], sizes: &[T]) -> Self {
        let span = |(start, size): (&T, &T)| start.as_usize()..start.as_usize().saturating_add(size.as_usize());
        Self::Listed(offsets.iter().zip(sizes).map(span).collect())
    }

    pub fn get(&self, row: usize) -> Range<usize> {
        match self {
            Self::Listed(spans) => spans[row].clone(),
            Self::Fixed(size) => row * size..(row + 1) * size,
        }
    }
}

impl Values {
    pub fn new(array: &ArrayRef, is_json: bool, depth: usize) -> Result<Self, String> {
        use DataType::*;
        let text = if is_json { Self::Json } else { Self::Text };
        let child = |field: &Field, array: &ArrayRef| -> Result<Cells, String> {
            Ok(Cells::nested(array, holds_json(field), json::descend(depth)?))
        };
        let list = |spans, field: &Field, items| Ok(Self::List { spans, items: Box::new(child(field, items)?) });
        let temporal = |kind| Ok(Self::Temporal(ticks(array), kind));

        match array.data_type() {
            Null => Ok(Self::Null),
            Utf8 => Ok(text(Texts::Plain(array.as_string().clone()))),
            LargeUtf8 => Ok(text(Texts::Large(array.as_string().clone()))),
            Utf8View => Ok(text(Texts::View(array.as_string_view().clone()))),
            Binary => Ok(Self::Bytes(Bytes::Plain(array.as_binary().clone()))),
            LargeBinary => Ok(Self::Bytes(Bytes::Large(array.as_binary().clone()))),
            BinaryView => Ok(Self::Bytes(Bytes::View(array.as_binary_view().clone()))),
            FixedSizeBinary(_) => Ok(Self::Bytes(Bytes::Fixed(array.as_fixed_size_binary().clone()))),
            Boolean => Ok(Self::Boolean(array.as_boolean().clone())),
            Int8 | Int16 | Int32 | Int64 | UInt8 | UInt16 | UInt32 => widen::<Int64Type>(array).map(Self::Signed),
            UInt64 => widen::<UInt64Type>(array).map(Self::Unsigned),
            Float16 | Float32 => widen::<Float32Type>(array).map(Self::Float),
            Float64 => widen::<Float64Type>(array).map(Self::Double),
            Decimal32(_, scale) => Ok(Self::decimals(array, *scale, |value: i32| i256::from_i128(value.into()))),
            Decimal64(_, scale) => Ok(Self::decimals(array, *scale, |value: i64| i256::from_i128(value.into()))),
            Decimal128(_, scale) => Ok(Self::decimals(array, *scale, i256::from_i128)),
            Decimal256(_, scale) => Ok(Self::decimals(array, *scale, |value: i256| value)),
            Date32 => temporal(Temporal::Date { ticks_per_day: 1 }),
            Date64 => temporal(Temporal::Date { ticks_per_day: 86_400_000 }),
            Time32(unit) | Time64(unit) => temporal(Temporal::Time(*unit)),
            Timestamp(unit, zone) => temporal(Temporal::Timestamp { unit: *unit, zoned: zone.is_some() }),
            Duration(unit) => temporal(Temporal::Duration(*unit)),
            Dictionary(..) => match array.as_any_dictionary() {
                // If a dictionary has no values, every row is null. Handle that here, since `normalized_keys` would
                // panic.
                dictionary if dictionary.values().is_empty() => Ok(Self::Null),
                dictionary => Ok(Self::Dictionary {
                    keys: dictionary.normalized_keys(),
                    values: Box::new(Cells::nested(dictionary.values(), is_json, json::descend(depth)?)),
                }),
            },
            List(item) => list(Spans::between(array.as_list::<i32>().offsets()), item, array.as_list::<i32>().values()),
            LargeList(item) => {
                list(Spans::between(array.as_list::<i64>().offsets()), item, array.as_list::<i64>().values())
            }
            ListView(item) => {
                let lists = array.as_list_view::<i32>();
                list(Spans::sized(lists.offsets(), lists.sizes()), item, lists.values())
            }
            LargeListView(item) => {
                let lists = array.as_list_view::<i64>();
                list(Spans::sized(lists.offsets(), lists.sizes()), item, lists.values())
            }
            FixedSizeList(item, size) => list(Spans::Fixed(size.as_usize()), item, array.as_fixed_size_list().values()),
            Struct(fields) => {
                let named = |(field, array): (&FieldRef, _)| Ok((field.name().clone(), child(field, array)?));
                let mut fields =
                    fields.iter().zip(array.as_struct().columns()).map(named).collect::<Result<Vec<_>, String>>()?;
                json::sort_members(&mut fields)?;
                Ok(Self::Struct(fields))
            }
            Map(..) => {
                let map = array.as_map();
                let (key, value) = map.entries_fields();
                let keys = Box::new(child(key, map.keys())?);
                let values = Box::new(child(value, map.values())?);
                Ok(Self::Map { spans: Spans::between(map.offsets()), keys, values })
            }
            Interval(_) => Err("intervals are not supported; send the column as text".to_owned()),
            Union(..) => Err("unions are not supported; send the column as JSON text".to_owned()),
            RunEndEncoded(..) => Err("run-end encoding is not supported; send the column plain".to_owned()),
        }
    }

    // Converts a column of decimals to 256 bits by calling `widen` on each value. Arrow's own decimal casts are avoided
    // because they trust the declared precision and scale, which a client may falsify.
    fn decimals<T: ArrowNativeType>(array: &ArrayRef, scale: i8, widen: impl Fn(T) -> i256) -> Self {
        Self::Decimal { unscaled: natives(array).iter().map(|&value| widen(value)).collect(), scale }
    }
}

fn widen<T: ArrowPrimitiveType>(array: &ArrayRef) -> Result<ScalarBuffer<T::Native>, String> {
    let wide = cast(array, &T::DATA_TYPE).map_err(|error| error.to_string())?;
    Ok(wide.as_primitive::<T>().values().clone())
}

/// The integers behind a column of dates or times.
fn ticks(array: &ArrayRef) -> ScalarBuffer<i64> {
    if array.data_type().primitive_width() == Some(size_of::<i32>()) {
        natives::<i32>(array).iter().map(|&ticks| i64::from(ticks)).collect()
    } else {
        natives(array)
    }
}

/// The values of a primitive array whose native type is `T`.
fn natives<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}
