//! What the text of one cell says. Nothing here sees a file or a column.
//!
//! `plain` holds the strict forms from which a type may be inferred. The others read what people write, for columns
//! whose type is known.

pub(super) mod amount;
pub(super) mod date;
mod months;
pub(super) mod number;
pub(super) mod plain;
pub(super) mod time;

/// As [`str::trim`], but quick for the usual cell, which has nothing to lose.
#[inline]
pub(super) fn trimmed(text: &str) -> &str {
    match text.as_bytes() {
        [] | [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim(),
    }
}
