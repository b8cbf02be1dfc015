//! Stores the Parquet file of a part, with a checksum for each block of it.

use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use bytes::Bytes;
use object_store::path::Path;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64;

use super::{Part, ranges};
use crate::objects::{self, PARTS};
use crate::{Result, StoreError, Uncommitted};

/// A part is read in whole blocks of this size. The size must never change, because stored checksums cover such blocks.
pub const BLOCK_BYTES: u64 = 128 << 10;

impl Part {
    pub(crate) fn path(&self) -> Path {
        objects::path(PARTS, &self.file)
    }

    /// Checks whether the part was removed from its table at or before commit `before`, so that only older snapshots
    /// need it.
    pub(crate) fn is_expired(&self, before: u64) -> bool {
        self.removed.is_some_and(|removed| removed <= before)
    }

    /// The error for a file that passed its checksums and still cannot be read.
    pub fn damaged(&self, problem: impl std::fmt::Display) -> StoreError {
        StoreError::damaged(self.path(), problem)
    }
}

impl Uncommitted {
    /// Stores a Parquet file as a part for a table with this schema. The part gets its number only when it is
    /// committed.
    ///
    /// `constants` holds the constant value of each table column that the file omits.
    pub async fn put_part(&self, file: Bytes, table: &Schema, constants: &[(&str, ArrayRef)]) -> Result<Part> {
        let footer = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new());
        let footer = footer.map_err(|error| StoreError::Refused(format!("a part is no Parquet file: {error}")))?;
        let bytes = file.clone();
        let digest =
            move || (hex::encode(Sha256::digest(&bytes)), bytes.chunks(BLOCK_BYTES as usize).map(xxh3_64).collect());
        let (sha256, checksums) = tokio::task::spawn_blocking(digest).await?;
        let part = Part {
            file: self.backend().objects.new_name() + ".parquet",
            bytes: file.len() as u64,
            rows: footer.metadata().file_metadata().num_rows().cast_unsigned(),
            ranges: ranges::ranges(&footer, table, constants),
            sha256,
            checksums,
            ..Part::default()
        };
        self.put(part.path(), |_| vec![file]).await?.map(|()| part)
    }
}
