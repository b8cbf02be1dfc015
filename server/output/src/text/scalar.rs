//! Writes fixed-width values as exact text, without allocating.

use std::io::Write;

use arrow::array::timezone::Tz;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float16Type, TimeUnit, i256};

use super::time;
use crate::OutputError;

type Half = <Float16Type as ArrowPrimitiveType>::Native;

/// What the bytes of a fixed-width value mean. Types of the same kind, such as `Int8` and `Int64`, share a variant and
/// are distinguished by the number of bytes.
pub(crate) enum Scalar {
    Signed,
    Unsigned,
    Float,
    Decimal { scale: i8 },
    Date,
    Time(TimeUnit),
    Timestamp(TimeUnit, Option<Tz>),
    Duration(TimeUnit),
    Interval,
}

impl Scalar {
    /// Returns the `Scalar` variant for a primitive Arrow type, and the size of one value in bytes.
    pub(crate) fn of(data_type: &DataType) -> Result<(Self, usize), OutputError> {
        let unsupported = || OutputError::Encode(format!("the type {data_type} is not supported"));
        let scalar = match data_type {
            DataType::Decimal32(_, scale)
            | DataType::Decimal64(_, scale)
            | DataType::Decimal128(_, scale)
            | DataType::Decimal256(_, scale) => Self::Decimal { scale: *scale },
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Time32(unit) | DataType::Time64(unit) => Self::Time(*unit),
            DataType::Timestamp(unit, zone) => Self::Timestamp(*unit, zone.as_deref().map(str::parse).transpose()?),
            DataType::Duration(unit) => Self::Duration(*unit),
            DataType::Interval(_) => Self::Interval,
            other if other.is_signed_integer() => Self::Signed,
            other if other.is_unsigned_integer() => Self::Unsigned,
            other if other.is_floating() => Self::Float,
            _ => return Err(unsupported()),
        };
        Ok((scalar, data_type.primitive_width().ok_or_else(unsupported)?))
    }

    /// Whether JSON holds this value as a number. A decimal is a string, since many parsers would round it.
    pub(super) fn is_json_number(&self, bytes: &[u8]) -> bool {
        match self {
            Self::Signed | Self::Unsigned => true,
            Self::Float => float(bytes).is_finite(),
            _ => false,
        }
    }

    /// Appends the value, in characters that neither CSV nor JSON has to escape.
    pub(super) fn write_text(&self, bytes: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::Signed => integer(signed(bytes), out),
            Self::Unsigned => padded(signed(bytes) as u64 & (u64::MAX >> (64 - 8 * bytes.len())), 1, out),
            Self::Float => shortest_float(bytes, out),
            Self::Decimal { scale } => decimal(bytes, *scale, out),
            Self::Date if bytes.len() == 4 => time::date(signed(bytes), out),
            Self::Date => time::date_of_millis(signed(bytes), out),
            Self::Time(unit) => time::time_of_day(signed(bytes), *unit, out),
            Self::Timestamp(unit, zone) => time::timestamp(signed(bytes), *unit, zone.as_ref(), out),
            Self::Duration(unit) => time::period(0, 0, signed(bytes), *unit, out),
            Self::Interval => {
                let first = signed(&bytes[..4]);
                let rest = &bytes[4..];
                match rest.len() {
                    0 => time::period(first, 0, 0, TimeUnit::Second, out),
                    4 => time::period(0, first, signed(rest), TimeUnit::Millisecond, out),
                    _ => time::period(first, signed(&rest[..4]), signed(&rest[4..]), TimeUnit::Nanosecond, out),
                }
            }
        }
    }
}

/// Appends an integer.
pub(super) fn integer(value: i64, out: &mut Vec<u8>) {
    if value < 0 {
        out.push(b'-');
    }
    padded(value.unsigned_abs(), 1, out);
}

/// Appends `value`, padded with leading zeros to `width` digits. `width` may be at most 20.
pub(super) fn padded(mut value: u64, width: usize, out: &mut Vec<u8>) {
    let mut digits = [b'0'; 20];
    let mut start = digits.len();
    while value > 0 {
        start -= 1;
        digits[start] = b'0' + (value % 10) as u8;
        value /= 10;
    }
    out.extend_from_slice(&digits[start.min(digits.len() - width)..]);
}

fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(bytes);
    array
}

fn signed(bytes: &[u8]) -> i64 {
    match bytes.len() {
        1 => i8::from_ne_bytes(array(bytes)).into(),
        2 => i16::from_ne_bytes(array(bytes)).into(),
        4 => i32::from_ne_bytes(array(bytes)).into(),
        _ => i64::from_ne_bytes(array(bytes)),
    }
}

fn float(bytes: &[u8]) -> f64 {
    match bytes.len() {
        2 => Half::from_ne_bytes(array(bytes)).to_f64(),
        4 => f32::from_ne_bytes(array(bytes)).into(),
        _ => f64::from_ne_bytes(array(bytes)),
    }
}

/// Appends the fewest digits that read back as the same float.
fn shortest_float(bytes: &[u8], out: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    match float(bytes) {
        value if value.is_nan() => out.extend_from_slice(b"NaN"),
        f64::INFINITY => out.extend_from_slice(b"Infinity"),
        f64::NEG_INFINITY => out.extend_from_slice(b"-Infinity"),
        value if bytes.len() == 8 => _ = serde_json::to_writer(out, &value),
        value => _ = serde_json::to_writer(out, &(value as f32)),
    }
}

/// Appends a decimal. Arrow's own formatter allocates, and drops digits of a value that exceeds its declared precision.
fn decimal(bytes: &[u8], scale: i8, out: &mut Vec<u8>) {
    let start = out.len();
    // Writing to a vector cannot fail.
    match bytes.len() {
        16 => _ = write!(out, "{}", i128::from_ne_bytes(array(bytes))),
        32 => match i256::from_le_bytes(array(bytes)) {
            wide if wide.to_i128().is_none() => _ = write!(out, "{wide}"),
            narrow => _ = write!(out, "{}", narrow.as_i128()),
        },
        _ => integer(signed(bytes), out),
    }
    let first = start + usize::from(out[start] == b'-');
    let places = usize::from(scale.unsigned_abs());
    if scale > 0 {
        let end = out.len();
        let zeros = (places + 1).saturating_sub(out.len() - first);
        out.resize(end + zeros, b'0');
        out[first..].rotate_right(zeros);
        out.insert(out.len() - places, b'.');
    } else if out[first] != b'0' {
        out.resize(out.len() + places, b'0');
    }
}
