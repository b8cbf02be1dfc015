//! Encodes a value as a *component*: the bytes that represent it in a key.
//!
//! No component is a prefix of another, so two different components differ at some byte. Complementing every byte
//! therefore reverses their order, and that is how a descending component is encoded.

use crate::{Decimal, Direction, KeyError, MAX_ENUM_DEPTH, Value, escape, tag};

/// Appends one component. After an error, `out` may end with a partly written component.
pub(crate) fn component(out: &mut Vec<u8>, value: &Value, direction: Direction) -> Result<(), KeyError> {
    let start = out.len();
    ascending(out, value, 0)?;
    if direction == Direction::Descending {
        complement(&mut out[start..]);
    }
    Ok(())
}

fn ascending(out: &mut Vec<u8>, value: &Value, depth: usize) -> Result<(), KeyError> {
    // XOR with the minimum flips the sign bit, which puts negative numbers first.
    match value {
        Value::Null => out.push(tag::NULL),
        Value::Bool(flag) => fixed(out, tag::BOOL, [u8::from(*flag)]),
        Value::I64(number) => fixed(out, tag::I64, (number ^ i64::MIN).to_be_bytes()),
        Value::U64(number) => fixed(out, tag::U64, number.to_be_bytes()),
        Value::Decimal(number) => decimal(out, number),
        Value::F64(number) => fixed(out, tag::F64, float(*number)?),
        Value::Date(days) => fixed(out, tag::DATE, (days ^ i32::MIN).to_be_bytes()),
        Value::Timestamp(nanos) => fixed(out, tag::TIMESTAMP, (nanos ^ i128::MIN).to_be_bytes()),
        Value::Text(text) => framed(out, tag::TEXT, text.as_bytes()),
        Value::Bytes(bytes) => framed(out, tag::BYTES, bytes),
        Value::Uuid(bytes) => fixed(out, tag::UUID, *bytes),
        Value::Enum { .. } if depth == MAX_ENUM_DEPTH => return Err(KeyError::TooDeep(MAX_ENUM_DEPTH)),
        Value::Enum { discriminant, payload } => {
            fixed(out, tag::ENUM, discriminant.to_be_bytes());
            match payload {
                Some(payload) => ascending(out, payload, depth + 1)?,
                None => out.push(tag::NO_PAYLOAD),
            }
        }
    }
    Ok(())
}

/// Appends an ascending component of text or bytes.
#[inline]
pub(crate) fn framed(out: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    out.push(tag);
    escape::write(out, bytes);
}

fn fixed<const N: usize>(out: &mut Vec<u8>, tag: u8, bytes: [u8; N]) {
    out.push(tag);
    out.extend_from_slice(&bytes);
}

fn float(number: f64) -> Result<[u8; 8], KeyError> {
    if number.is_nan() {
        return Err(KeyError::NotANumber);
    }
    // This encodes -0.0 like 0.0: it is not below zero, so it takes the second branch, where `abs` clears its sign.
    let bits = if number < 0.0 { !number.to_bits() } else { number.abs().to_bits() | 1 << 63 };
    Ok(bits.to_be_bytes())
}

fn decimal(out: &mut Vec<u8>, number: &Decimal) {
    let Some((negative, exponent, digits)) = number.parts() else {
        return fixed(out, tag::DECIMAL, [tag::sign::ZERO]);
    };
    fixed(out, tag::DECIMAL, [if negative { tag::sign::NEGATIVE } else { tag::sign::POSITIVE }]);
    let magnitude = out.len();
    out.extend_from_slice(&(exponent ^ i32::MIN).to_be_bytes());
    // Each pair of digits is one byte, stored plus one so that the byte `00` can mark the end.
    out.extend(digits.as_bytes().chunks(2).map(|pair| {
        let units = pair.get(1).map_or(0, |digit| digit - b'0');
        (pair[0] - b'0') * 10 + units + 1
    }));
    out.push(escape::END);
    if negative {
        complement(&mut out[magnitude..]);
    }
}

fn complement(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = !*byte;
    }
}
