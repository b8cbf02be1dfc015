//! Why a value cannot become a key, or bytes cannot be read as one.

use crate::{KeyKind, MAX_KEY_LEN, VERSION};

/// A refusal to encode or decode.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The key was written in another version of the format.
    #[error("the key is IndexKey v{0}, and this build reads only IndexKey v{VERSION}")]
    UnsupportedVersion(u8),
    /// The bytes are not a key that the encoder could have written.
    #[error("malformed key: {0}")]
    Malformed(&'static str),
    /// The key is of a kind that the operation does not apply to.
    #[error("expected {expected} key, found one of kind {}", found.name())]
    WrongKind {
        /// The kind of key that the operation accepts, worded for the message, such as `an index`.
        expected: &'static str,
        /// The kind in the key's header.
        found: KeyKind,
    },
    /// The key exceeds [`MAX_KEY_LEN`]. The field is the key's length.
    #[error("the key takes {0} bytes, and the limit is {MAX_KEY_LEN}")]
    TooLong(usize),
    /// Enums are nested too deeply. The field is the limit.
    #[error("enums are nested more than {0} deep")]
    TooDeep(usize),
    /// A float is NaN.
    #[error("NaN has no place in an ordering, so it cannot be indexed")]
    NotANumber,
    /// The text is not a valid decimal number.
    #[error("not a decimal: {0}")]
    InvalidDecimal(&'static str),
    /// The number of values differs from the number of the index's components.
    #[error("the index has {components} component(s), but {values} value(s) were given")]
    Arity {
        /// How many components the index has.
        components: usize,
        /// How many values were given.
        values: usize,
    },
    /// A range has a lower or upper bound, but its prefix already gives a value for every indexed field, so no field is
    /// left for the bound to apply to.
    #[error("the prefix fixes every component of the index, so none is left to bound")]
    NothingToBound,
    /// A range is bounded by null.
    #[error("a bound cannot be null; to find nulls, put null in the prefix")]
    NullBound,
}

impl KeyError {
    pub(crate) const TRUNCATED: Self = Self::Malformed("it ends too early");
}
