//! The keys of artifacts and edges.
//!
//! ```text
//! Artifact     header | id: text
//! Edge         header | from: text | type: u64 | to: text   | role: text
//! ReverseEdge  header | to: text   | type: u64 | from: text | role: text
//!              '--- node prefix ---'
//! ```
//!
//! The fields are ordinary ascending components under index id 0. This module writes and reads them directly, without
//! building a `Value`, because a load makes several keys for each row. Text is passed as its UTF-8 bytes and is not
//! validated.
//!
//! The writers append to a buffer and cannot fail. The readers refuse a key over [`MAX_KEY_LEN`](crate::MAX_KEY_LEN),
//! so pass a key made from outside input to [`check_len`](crate::check_len) before storing it.

use std::borrow::Cow;

pub use crate::header::KeyKind;
use crate::{HEADER_LEN, IndexId, KeyError, encode, escape, header, tag};

const RECORDS: IndexId = IndexId(0);

/// The bytes that a text component adds to text with no escapes: a tag and a terminator.
const TEXT_OVERHEAD: usize = 2;

/// The constant first bytes of an encoded edge type. A type is a `u32` encoded as a `u64`, so these are the `u64` tag
/// and four zero bytes.
const TYPE_LEAD: [u8; 5] = [tag::U64, 0, 0, 0, 0];
const TYPE_LEN: usize = TYPE_LEAD.len() + size_of::<u32>();

/// The fields of a record's key. Each borrows from the key unless it holds a `00` or `01` byte.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordKey<'a> {
    /// Never [`KeyKind::Index`].
    pub kind: KeyKind,
    /// The graph node by which the key is sorted and assigned to a shard: an artifact's id, an edge's `from`, or a
    /// reverse edge's `to`.
    pub near: Cow<'a, [u8]>,
    /// The edge's type; 0 for an artifact.
    pub edge_type: u32,
    /// The edge's other end; empty for an artifact.
    pub far: Cow<'a, [u8]>,
    /// The edge's role; empty for an artifact.
    pub role: Cow<'a, [u8]>,
}

/// Appends the key of the artifact `id`.
#[inline]
pub fn write_artifact(out: &mut Vec<u8>, id: &[u8]) {
    write_node_prefix(out, KeyKind::Artifact, id);
}

/// Appends the key of an edge. For kind `Edge`, pass the edge's `from` as `near` and its `to` as `far`. For kind
/// `ReverseEdge`, swap them.
#[inline]
pub fn write_edge(out: &mut Vec<u8>, kind: KeyKind, near: &[u8], edge_type: u32, far: &[u8], role: &[u8]) {
    debug_assert!(matches!(kind, KeyKind::Edge | KeyKind::ReverseEdge), "{kind:?} is no kind of edge");
    out.reserve(HEADER_LEN + TYPE_LEN + 3 * TEXT_OVERHEAD + near.len() + far.len() + role.len());
    write_node_prefix(out, kind, near);
    out.extend_from_slice(&TYPE_LEAD);
    out.extend_from_slice(&edge_type.to_be_bytes());
    write_text(out, far);
    write_text(out, role);
}

/// Appends the prefix shared by all keys of `kind` whose [`near`](RecordKey::near) is `node`, and by no other key. For
/// an artifact, this is the whole key.
#[inline]
pub fn write_node_prefix(out: &mut Vec<u8>, kind: KeyKind, node: &[u8]) {
    debug_assert!(kind != KeyKind::Index, "no node routes an index entry");
    out.reserve(HEADER_LEN + TEXT_OVERHEAD + node.len());
    out.extend_from_slice(&header::encode(kind, RECORDS));
    write_text(out, node);
}

/// The length of the prefix of `key` that [`write_node_prefix`] writes. Later bytes are not examined.
#[inline]
pub fn node_prefix_len(key: &[u8]) -> Result<usize, KeyError> {
    let (_, body) = split_header(key)?;
    Ok(key.len() - skip_text(body)?.len())
}

/// Reads a whole record key, without validating its text as UTF-8.
#[inline]
pub fn parse(key: &[u8]) -> Result<RecordKey<'_>, KeyError> {
    let (kind, body) = split_header(key)?;
    let (near, rest) = read_text(body)?;
    let (record, rest) = if kind == KeyKind::Artifact {
        (RecordKey { kind, near, edge_type: 0, far: Cow::Borrowed(&[]), role: Cow::Borrowed(&[]) }, rest)
    } else {
        let (edge_type, rest) = read_edge_type(rest)?;
        let (far, rest) = read_text(rest)?;
        let (role, rest) = read_text(rest)?;
        (RecordKey { kind, near, edge_type, far, role }, rest)
    };
    if rest.is_empty() { Ok(record) } else { Err(KeyError::Malformed("bytes follow its last component")) }
}

#[inline]
fn split_header(key: &[u8]) -> Result<(KeyKind, &[u8]), KeyError> {
    match header::split(key)? {
        (found @ KeyKind::Index, ..) => Err(KeyError::WrongKind { expected: "a record", found }),
        (kind, RECORDS, body) => Ok((kind, body)),
        _ => Err(KeyError::Malformed("a record's index id is not 0")),
    }
}

#[inline]
fn write_text(out: &mut Vec<u8>, text: &[u8]) {
    encode::framed(out, tag::TEXT, text);
}

#[inline]
fn read_text(input: &[u8]) -> Result<(Cow<'_, [u8]>, &[u8]), KeyError> {
    escape::read(strip_text_tag(input)?)
}

#[inline]
fn skip_text(input: &[u8]) -> Result<&[u8], KeyError> {
    escape::skip(strip_text_tag(input)?)
}

#[inline]
fn strip_text_tag(input: &[u8]) -> Result<&[u8], KeyError> {
    match input {
        [tag::TEXT, rest @ ..] => Ok(rest),
        [] => Err(KeyError::TRUNCATED),
        _ => Err(KeyError::Malformed("an id or role is not ascending text")),
    }
}

#[inline]
fn read_edge_type(input: &[u8]) -> Result<(u32, &[u8]), KeyError> {
    let (&[lead @ .., a, b, c, d], rest) = input.split_first_chunk::<TYPE_LEN>().ok_or(KeyError::TRUNCATED)?;
    if lead != TYPE_LEAD {
        return Err(KeyError::Malformed("an edge type is not an ascending u64 that fits 32 bits"));
    }
    Ok((u32::from_be_bytes([a, b, c, d]), rest))
}
