//! What a row of a load file means.

use crate::error::quoted;
use crate::limits::MAX_NAME_BYTES;

/// A put or a delete that has passed every check that can be made without the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoadRow<'a> {
    /// The row's position in its chunk, for [`Chunk::place`](crate::Chunk::place).
    pub row: usize,
    /// Whether this row starts a new commit. True for the first row of a load, and wherever the value in the
    /// `--commit-by` column differs from the previous row's.
    pub starts_commit: bool,
    /// The artifact or edge that the row writes. An edge is identified by this together with `type_ref`.
    pub identity: Identity<'a>,
    /// Whether the row writes a tombstone.
    pub delete: bool,
    /// The record's type. When an artifact is deleted this is type number 0, because the deletion stores no type.
    pub type_ref: TypeRef<'a>,
    /// A canonical JSON object, or `""` when there are no attributes and on a delete.
    pub attrs: &'a str,
    /// The text of the `content_file` cell: the path of a file to store as the content. Only a row that puts an
    /// artifact can have it.
    pub content_file: Option<&'a str>,
}

/// Identifies the artifact or edge that a row writes. None of the strings is empty, except perhaps `role`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity<'a> {
    /// An artifact.
    Artifact {
        /// Its id.
        id: &'a str,
    },
    /// An edge.
    Edge {
        /// The edge's source node.
        from: &'a str,
        /// The edge's target node.
        to: &'a str,
        /// Distinguishes edges of the same type between the same two nodes.
        role: &'a str,
    },
}

/// A record's type, as a load file specifies it: by number or by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TypeRef<'a> {
    /// By number.
    Tag(u32),
    /// By a name, which is neither empty nor all digits.
    Name(&'a str),
}

impl<'a> TypeRef<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, String> {
        if text.is_empty() {
            Err("the type is empty; give a name or a number".to_owned())
        } else if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text.parse().map(Self::Tag).map_err(|_| not_a_tag(text))
        } else if text.len() > MAX_NAME_BYTES {
            Err(too_long("type name", text))
        } else {
            Ok(Self::Name(text))
        }
    }
}

pub(super) fn not_a_tag(number: &str) -> String {
    format!("{} is not a type; give a name, or a whole number from 0 to {}", quoted(number), u32::MAX)
}

pub(super) fn too_long(what: &str, text: &str) -> String {
    format!("the {what} has {} bytes, past the limit of 4 KiB ({MAX_NAME_BYTES} bytes)", text.len())
}
