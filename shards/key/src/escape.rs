//! Escapes and terminates text and bytes in a way that keeps their sort order. The result is called a *frame*.
//!
//! `00` ends the string. Inside the string, `00` is written `01 01` and `01` is written `01 02`. So a string sorts
//! before any longer string that starts with it, no frame is a prefix of another, and ordinary text costs one extra
//! byte.

use std::borrow::Cow;

use crate::KeyError;

pub(crate) const END: u8 = 0x00;
const ESCAPE: u8 = 0x01;

/// Appends `bytes` with each `00` and `01` escaped, and then the terminator `00`.
#[inline]
pub(crate) fn write(out: &mut Vec<u8>, mut bytes: &[u8]) {
    while let Some(at) = find_reserved(bytes) {
        out.extend_from_slice(&bytes[..at]);
        out.extend_from_slice(&[ESCAPE, bytes[at] + 1]);
        bytes = &bytes[at + 1..];
    }
    out.extend_from_slice(bytes);
    out.push(END);
}

/// Reads the escaped, `00`-terminated string at the start of `input`. Returns the unescaped string, which is borrowed
/// unless it had an escape, and the bytes after the terminator.
#[inline]
pub(crate) fn read(input: &[u8]) -> Result<(Cow<'_, [u8]>, &[u8]), KeyError> {
    match find_reserved(input) {
        Some(at) if input[at] == END => Ok((Cow::Borrowed(&input[..at]), &input[at + 1..])),
        _ => read_escaped(input),
    }
}

/// Skips the escaped, `00`-terminated string at the start of `input`, and returns the bytes after it.
#[inline]
pub(crate) fn skip(input: &[u8]) -> Result<&[u8], KeyError> {
    walk(input, |_| {})
}

#[cold]
fn read_escaped(input: &[u8]) -> Result<(Cow<'_, [u8]>, &[u8]), KeyError> {
    let mut bytes = Vec::new();
    let rest = walk(input, |run| bytes.extend_from_slice(run))?;
    Ok((Cow::Owned(bytes), rest))
}

/// Unescapes the `00`-terminated string at the start of `input`, and passes it to `emit` piece by piece. Returns the
/// bytes after the terminator.
#[inline]
fn walk(mut input: &[u8], mut emit: impl FnMut(&[u8])) -> Result<&[u8], KeyError> {
    loop {
        let (run, tail) = input.split_at(find_reserved(input).ok_or(KeyError::TRUNCATED)?);
        emit(run);
        match tail {
            [END, rest @ ..] => return Ok(rest),
            [ESCAPE, code @ (1 | 2), rest @ ..] => {
                emit(&[code - 1]);
                input = rest;
            }
            [ESCAPE] => return Err(KeyError::TRUNCATED),
            _ => return Err(KeyError::Malformed("unknown escape")),
        }
    }
}

/// The position of the first `00` or `01`, sought eight bytes at a time.
#[inline]
fn find_reserved(bytes: &[u8]) -> Option<usize> {
    let Some(last) = bytes.last_chunk::<8>() else {
        return bytes.iter().position(|&byte| byte <= ESCAPE);
    };
    for (i, word) in bytes.as_chunks::<8>().0.iter().enumerate() {
        if let Some(at) = find_reserved_in_word(*word) {
            return Some(i * 8 + at);
        }
    }
    // Check the remainder by scanning the last eight bytes. Some were scanned already, but this is cheaper than a loop
    // over single bytes.
    find_reserved_in_word(*last).map(|at| bytes.len() - 8 + at)
}

#[inline]
fn find_reserved_in_word(word: [u8; 8]) -> Option<usize> {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let word = u64::from_le_bytes(word);
    // Mark each byte below 2: its top bit is clear, and subtracting 2 sets it. The subtraction's borrow can wrongly
    // mark later bytes but never earlier ones, so the first mark is always right.
    let marks = word.wrapping_sub(2 * EACH) & !word & (0x80 * EACH);
    (marks != 0).then(|| marks.trailing_zeros() as usize / 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn word_scan_agrees_with_a_byte_scan() {
        for filler in [0x02, 0x03, 0x7f, 0x80, 0x81, 0x82, 0xff] {
            for len in 1..=25 {
                for (at, byte) in (0..len).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                    let mut bytes = vec![filler; len];
                    bytes[at] = byte;
                    assert_eq!(find_reserved(&bytes), (byte < 2).then_some(at), "{bytes:02x?}");
                }
            }
        }
    }
}
