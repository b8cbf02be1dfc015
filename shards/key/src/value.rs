//! The values that a component can hold, and the direction in which it sorts.

use crate::Decimal;

/// How many enums may enclose one another in a component.
pub const MAX_ENUM_DEPTH: usize = 16;

/// The value of one component. Values of different types sort in the order of these variants.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// No value: first when ascending, last when descending.
    Null,
    /// A boolean. False sorts before true.
    Bool(bool),
    /// A signed integer.
    I64(i64),
    /// An unsigned integer.
    U64(u64),
    /// An exact number of any length.
    Decimal(Decimal),
    /// A float. NaN is refused, and -0.0 is encoded as 0.0.
    F64(f64),
    /// Days since 1970-01-01.
    Date(i32),
    /// Nanoseconds since 1970-01-01T00:00:00Z. 64 bits would span only the years 1677 to 2262.
    Timestamp(i128),
    /// Text, ordered by its UTF-8 bytes.
    Text(String),
    /// Bytes.
    Bytes(Vec<u8>),
    /// A UUID, in the byte order of its hyphenated form.
    Uuid([u8; 16]),
    /// A variant of an enum, ordered by discriminant and then payload.
    Enum {
        /// The variant's position.
        discriminant: u32,
        /// The value that the variant carries, if any. `None` sorts before every payload, even a null one.
        payload: Option<Box<Value>>,
    },
}

/// The sort direction of one value in a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// Smallest first, after null.
    Ascending,
    /// Largest first, with null last: the exact reverse of `Ascending`.
    Descending,
}

impl Direction {
    /// The byte to XOR with each byte of an ascending component, to get the component in this direction.
    pub(crate) fn mask(self) -> u8 {
        match self {
            Self::Ascending => 0x00,
            Self::Descending => 0xff,
        }
    }
}
