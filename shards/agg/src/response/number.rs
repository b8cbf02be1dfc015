//! Exact numbers from text, never through a float.

use crate::schema::PRECISION;

/// A timestamp this large or larger is treated as microseconds. As milliseconds, it would be in the year 5138 or later.
const MICROS_FROM: i64 = 100_000_000_000_000;

pub(crate) fn millis(time: i64) -> i64 {
    if time >= MICROS_FROM { time / 1000 } else { time }
}

/// A whole number in any notation, if it fits in 64 bits.
pub(crate) fn integer(text: &str) -> Option<i64> {
    scaled(text, 0)?.try_into().ok()
}

/// A decimal number times 10 to the `scale`, if that is whole and has at most 38 digits.
pub(super) fn scaled(text: &str, scale: i8) -> Option<i128> {
    backsight_intake::parse_scaled(text, scale).filter(|value| value.abs() < 10_i128.pow(PRECISION.into()))
}

/// The value of 1 to 18 digits at the start of `bytes`, and their count.
#[inline]
pub(super) fn leading_digits(bytes: &[u8]) -> Option<(u64, usize)> {
    let (mut value, mut count) = (0_u64, 0);
    while let Some(digit) = bytes.get(count).map(|byte| byte.wrapping_sub(b'0')).filter(|digit| *digit < 10) {
        value = value.wrapping_mul(10).wrapping_add(digit.into());
        count += 1;
    }
    (1..=18).contains(&count).then_some((value, count))
}

/// Parses eight ASCII digits at once, using arithmetic on a single `u64`.
#[inline]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    const EACH: u64 = 0x0101_0101_0101_0101;

    let digits = u64::from_le_bytes(bytes) ^ (EACH * 0x30);
    if (digits | digits.wrapping_add(EACH * 6)) & (EACH * 0xf0) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours * 10_000 + (fours >> 32)) & 0xffff_ffff)
}

/// Reads an amount in the exchanges' usual form, `"123.45"`, at the start of `bytes`. Returns its value times 10⁸, and
/// its length in bytes.
#[inline]
pub(super) fn leading_amount(bytes: &[u8]) -> Option<(i128, usize)> {
    const POWERS: [u64; 9] = [100_000_000, 10_000_000, 1_000_000, 100_000, 10_000, 1_000, 100, 10, 1];

    let (whole, count) = leading_digits(bytes.strip_prefix(b"\"")?)?;
    let (fraction, end) = match bytes.get(1 + count..)? {
        [b'.', rest @ ..] => match rest.first_chunk().copied().and_then(eight_digits) {
            Some(fraction) => (fraction, count + 10),
            None => {
                let (fraction, places) = leading_digits(rest)?;
                (fraction * POWERS.get(places)?, count + 2 + places)
            }
        },
        _ => (0, count + 1),
    };
    (bytes.get(end) == Some(&b'"')).then(|| (i128::from(whole) * i128::from(POWERS[0]) + i128::from(fraction), end + 1))
}
