//! The six bytes that open every key, and the limit on a key's length.

use std::fmt;

use crate::KeyError;

/// The version of the format, and the first byte of every key.
pub const VERSION: u8 = 2;

/// Bytes before the first component: version, kind and index id.
pub const HEADER_LEN: usize = 6;

/// The most bytes that a key may take, header included.
pub const MAX_KEY_LEN: usize = 64 * 1024;

/// What a key names. Kinds sort in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum KeyKind {
    /// An artifact, by id.
    Artifact = 1,
    /// An edge, sorted by its fields `from`, `type`, `to` and `role`.
    Edge = 2,
    /// An edge, sorted by its fields `to`, `type`, `from` and `role`.
    ReverseEdge = 3,
    /// An entry of an index, sorted by the indexed values and then the artifact's id.
    Index = 4,
}

impl KeyKind {
    /// Returns the kind's name, for error messages.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Artifact => "Artifact",
            Self::Edge => "Edge",
            Self::ReverseEdge => "ReverseEdge",
            Self::Index => "Index",
        }
    }
}

impl TryFrom<u8> for KeyKind {
    type Error = KeyError;

    #[inline]
    fn try_from(byte: u8) -> Result<Self, KeyError> {
        match byte {
            1 => Ok(Self::Artifact),
            2 => Ok(Self::Edge),
            3 => Ok(Self::ReverseEdge),
            4 => Ok(Self::Index),
            _ => Err(KeyError::Malformed("unknown kind")),
        }
    }
}

/// The number of an index. The keys of one index are contiguous in sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IndexId(pub u32);

impl fmt::Display for IndexId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Refuses a key longer than [`MAX_KEY_LEN`].
#[inline]
pub fn check_len(key: &[u8]) -> Result<(), KeyError> {
    if key.len() > MAX_KEY_LEN { Err(KeyError::TooLong(key.len())) } else { Ok(()) }
}

#[inline]
pub(crate) fn encode(kind: KeyKind, index: IndexId) -> [u8; HEADER_LEN] {
    let [a, b, c, d] = index.0.to_be_bytes();
    [VERSION, kind as u8, a, b, c, d]
}

/// The kind and index id of `key`, and the bytes after them.
#[inline]
pub(crate) fn split(key: &[u8]) -> Result<(KeyKind, IndexId, &[u8]), KeyError> {
    // Check the version first: another version may have another header and another length limit.
    match *key {
        [version, ..] if version != VERSION => Err(KeyError::UnsupportedVersion(version)),
        [_, kind, a, b, c, d, ref body @ ..] => {
            check_len(key)?;
            Ok((kind.try_into()?, IndexId(u32::from_be_bytes([a, b, c, d])), body))
        }
        _ => Err(KeyError::TRUNCATED),
    }
}
