//! The framing of rows inside a slot or a temporary file: two numbers and some byte strings.
//!
//! ```text
//! varint | varint | the varint length of each string | their bytes
//! ```

use prost::encoding::{decode_varint, encode_varint};

#[inline]
pub(crate) fn write<const PARTS: usize>(out: &mut Vec<u8>, numbers: [u64; 2], parts: [&[u8]; PARTS]) {
    let lengths = parts.map(|part| part.len() as u64);
    if numbers.iter().chain(&lengths).fold(0, |all, number| all | number) < 0x80 {
        out.extend_from_slice(&numbers.map(|number| number as u8));
        out.extend_from_slice(&lengths.map(|length| length as u8));
    } else {
        numbers.into_iter().chain(lengths).for_each(|number| write_number(out, number));
    }
    for part in parts {
        if !part.is_empty() {
            out.extend_from_slice(part);
        }
    }
}

/// Parses the first frame of `rest` and advances past it. Returns `None` if `rest` has no complete frame.
#[inline(always)]
pub(crate) fn read<'a, const PARTS: usize>(rest: &mut &'a [u8]) -> Option<([u64; 2], [&'a [u8]; PARTS])> {
    let numbers = [read_number(rest)?, read_number(rest)?];
    let mut lengths = [0; PARTS];
    for length in &mut lengths {
        *length = usize::try_from(read_number(rest)?).ok()?;
    }
    let mut parts = [&[][..]; PARTS];
    for (part, length) in parts.iter_mut().zip(lengths) {
        (*part, *rest) = rest.split_at_checked(length)?;
    }
    Some((numbers, parts))
}

#[inline]
fn write_number(out: &mut Vec<u8>, number: u64) {
    if number < 0x80 { out.push(number as u8) } else { encode_varint(number, out) }
}

#[inline(always)]
fn read_number(rest: &mut &[u8]) -> Option<u64> {
    if let [small @ ..0x80, after @ ..] = *rest {
        *rest = after;
        return Some((*small).into());
    }
    let (number, after) = read_large_number(rest)?;
    *rest = after;
    Some(number)
}

#[inline(never)]
fn read_large_number(mut rest: &[u8]) -> Option<(u64, &[u8])> {
    Some((decode_varint(&mut rest).ok()?, rest))
}
