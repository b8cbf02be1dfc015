//! The byte that opens a component and names its type.
//!
//! Tags lie in `01..=7f`, so the complemented tag of a descending component lies in `80..=fe`. A key can therefore be
//! read without its index's definition, and no component starts with `00` or `ff`.

pub(crate) const NULL: u8 = 0x01;
pub(crate) const BOOL: u8 = 0x02;
pub(crate) const I64: u8 = 0x03;
pub(crate) const U64: u8 = 0x04;
pub(crate) const DECIMAL: u8 = 0x05;
pub(crate) const F64: u8 = 0x06;
pub(crate) const DATE: u8 = 0x07;
pub(crate) const TIMESTAMP: u8 = 0x08;
pub(crate) const TEXT: u8 = 0x09;
pub(crate) const BYTES: u8 = 0x0a;
pub(crate) const UUID: u8 = 0x0b;
pub(crate) const ENUM: u8 = 0x0c;

/// Written in place of the payload of an enum that has none. It sorts before any payload.
pub(crate) const NO_PAYLOAD: u8 = 0x00;

/// Sorts after every component, in either direction. It is used in the bounds of key ranges, never as a tag.
pub(crate) const AFTER_ALL: u8 = 0xff;

/// The byte after a decimal's tag.
pub(crate) mod sign {
    pub(crate) const NEGATIVE: u8 = 0x01;
    pub(crate) const ZERO: u8 = 0x02;
    pub(crate) const POSITIVE: u8 = 0x03;
}
