//! Parses the text of one cell. Nothing here sees a file or a column.
//!
//! A *spelling* is one way to write a value: `1234.5`, `1.234,50 €` and `1,234.50 DR` all spell one amount. `plain`
//! accepts only the strict spellings, from which a type may be inferred. The other modules accept what people write,
//! and are used for columns whose type is declared.

pub(super) mod amount;
pub(super) mod date;
mod months;
pub(super) mod number;
pub(super) mod plain;
pub(super) mod time;

/// The same as [`str::trim`], but faster for the usual cell, which has no spaces at its ends.
#[inline]
pub(super) fn trimmed(text: &str) -> &str {
    match text.as_bytes() {
        [] | [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim(),
    }
}
