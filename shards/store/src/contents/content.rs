//! The reference to a stored content.

use object_store::path::Path;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::format::{ContentRef, Part};
use crate::objects::{self, BLOBS};
use crate::{Result, StoreError};

/// A reference to a *content*: a stored file that an artifact can carry. The reference may be attached only to records
/// of the write that stored the file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content(Vec<u8>);

impl Content {
    pub(crate) fn new(stored: &ContentRef) -> Self {
        Self(stored.encode_to_vec())
    }

    pub(crate) fn annex(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn stored(&self) -> ContentRef {
        parse_ref(&self.0).unwrap_or_default()
    }

    /// Builds the reference that is stored with an artifact that Backsight itself writes as lineage. It has the
    /// `is_lineage` flag, which keeps loads from changing the artifact.
    pub(crate) fn of_lineage(content: Option<&Self>) -> Self {
        Self::new(&ContentRef { is_lineage: true, ..content.map(Self::stored).unwrap_or_default() })
    }

    /// The artifact id for a file with this content: `sha256:` followed by the content's hash.
    pub fn file_id(&self) -> String {
        format!("sha256:{}", hex::encode(self.stored().sha256))
    }

    /// The content's size in bytes.
    pub fn bytes(&self) -> u64 {
        self.stored().bytes
    }

    /// The number of rows, if the content was stored as Parquet.
    pub fn rows(&self) -> Option<u64> {
        self.stored().part.map(|part| part.rows)
    }
}

impl ContentRef {
    /// The paths of the objects that hold the content.
    pub(crate) fn paths(&self) -> impl Iterator<Item = Path> {
        (0..self.pieces).map(|piece| piece_path(self, piece)).chain(self.part.as_ref().map(Part::path))
    }
}

pub(crate) fn parse_ref(annex: &[u8]) -> Result<ContentRef> {
    ContentRef::decode(annex).map_err(|error| StoreError::damaged("the place of a content", error))
}

pub(super) fn piece_path(content: &ContentRef, piece: u64) -> Path {
    objects::path(BLOBS, &format!("{}-{piece}", content.name))
}
