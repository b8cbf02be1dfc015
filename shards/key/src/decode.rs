//! Decodes component bytes into values. Only what the encoder writes is accepted, so a value has exactly one key.

use std::borrow::Cow;

use crate::{Decimal, Direction, KeyError, MAX_ENUM_DEPTH, Value, escape, tag};

/// Decodes the first value in `input`, and returns it with its sort direction and the remaining bytes.
pub(crate) fn component(input: &[u8]) -> Result<(Value, Direction, &[u8]), KeyError> {
    let direction = match input.first().ok_or(KeyError::TRUNCATED)? {
        0x00..=0x7f => Direction::Ascending,
        0x80..=0xff => Direction::Descending,
    };
    let mut reader = Reader { rest: input, mask: direction.mask() };
    let [tag] = reader.fixed()?;
    let value = reader.value(tag, 0)?;
    Ok((value, direction, reader.rest))
}

/// Reads one encoded value of a key. Each byte is XORed with `mask`, which restores the inverted bytes of a value that
/// sorts descending.
struct Reader<'a> {
    rest: &'a [u8],
    mask: u8,
}

impl<'a> Reader<'a> {
    fn value(&mut self, tag: u8, depth: usize) -> Result<Value, KeyError> {
        Ok(match tag {
            tag::NULL => Value::Null,
            tag::BOOL => match self.fixed()? {
                [byte @ (0 | 1)] => Value::Bool(byte == 1),
                _ => return Err(KeyError::Malformed("a bool is neither 0 nor 1")),
            },
            tag::I64 => Value::I64(i64::from_be_bytes(self.fixed()?) ^ i64::MIN),
            tag::U64 => Value::U64(u64::from_be_bytes(self.fixed()?)),
            tag::DECIMAL => Value::Decimal(self.decimal()?),
            tag::F64 => Value::F64(self.float()?),
            tag::DATE => Value::Date(i32::from_be_bytes(self.fixed()?) ^ i32::MIN),
            tag::TIMESTAMP => Value::Timestamp(i128::from_be_bytes(self.fixed()?) ^ i128::MIN),
            tag::TEXT => {
                Value::Text(String::from_utf8(self.framed()?).map_err(|_| KeyError::Malformed("text is not UTF-8"))?)
            }
            tag::BYTES => Value::Bytes(self.framed()?),
            tag::UUID => Value::Uuid(self.fixed()?),
            tag::ENUM if depth == MAX_ENUM_DEPTH => return Err(KeyError::TooDeep(MAX_ENUM_DEPTH)),
            tag::ENUM => Value::Enum {
                discriminant: u32::from_be_bytes(self.fixed()?),
                payload: match self.fixed()? {
                    [tag::NO_PAYLOAD] => None,
                    [tag] => Some(Box::new(self.value(tag, depth + 1)?)),
                },
            },
            _ => return Err(KeyError::Malformed("unknown tag")),
        })
    }

    fn float(&mut self) -> Result<f64, KeyError> {
        let bits = u64::from_be_bytes(self.fixed()?);
        let number = f64::from_bits(if bits >> 63 == 1 { bits ^ 1 << 63 } else { !bits });
        if number.is_nan() || (number == 0.0 && number.is_sign_negative()) {
            return Err(KeyError::Malformed("a float is NaN or -0.0"));
        }
        Ok(number)
    }

    fn decimal(&mut self) -> Result<Decimal, KeyError> {
        const ABNORMAL: KeyError = KeyError::Malformed("a decimal is not in normal form");
        let (negative, mask) = match self.fixed()? {
            [tag::sign::NEGATIVE] => (true, !self.mask),
            [tag::sign::ZERO] => return Ok(Decimal::ZERO),
            [tag::sign::POSITIVE] => (false, self.mask),
            _ => return Err(ABNORMAL),
        };
        let mut magnitude = Reader { rest: self.rest, mask };
        let exponent = i32::from_be_bytes(magnitude.fixed()?) ^ i32::MIN;
        let mut digits = String::new();
        loop {
            match magnitude.fixed()? {
                [escape::END] => break,
                [pair @ 1..=100] => digits.extend([(pair - 1) / 10, (pair - 1) % 10].map(|d| char::from(b'0' + d))),
                _ => return Err(ABNORMAL),
            }
        }
        self.rest = magnitude.rest;
        // The encoder pads an odd number of digits with one trailing zero. Remove it.
        if digits.ends_with('0') {
            digits.pop();
        }
        Decimal::from_parts(negative, exponent, digits).ok_or(ABNORMAL)
    }

    fn framed(&mut self) -> Result<Vec<u8>, KeyError> {
        let end = self.rest.iter().position(|byte| byte ^ self.mask == escape::END).ok_or(KeyError::TRUNCATED)?;
        let (frame, rest) = self.rest.split_at(end + 1);
        self.rest = rest;
        let frame: Cow<'a, [u8]> = match self.mask {
            0 => frame.into(),
            mask => frame.iter().map(|byte| byte ^ mask).collect(),
        };
        Ok(escape::read(&frame)?.0.into_owned())
    }

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N], KeyError> {
        let (bytes, rest) = self.rest.split_first_chunk::<N>().ok_or(KeyError::TRUNCATED)?;
        self.rest = rest;
        Ok(bytes.map(|byte| byte ^ self.mask))
    }
}
