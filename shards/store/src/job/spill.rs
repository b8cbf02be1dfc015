//! Spills: scratch data that one task of a job stores for another task, which may run on any node.

use std::ops::Range;

use bytes::Bytes;
use object_store::path::Path;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::objects::{self, SCRATCH};
use crate::{Contents, Result, StoreError, Uncommitted};

/// A reference to consecutive blocks of a temporary object, which one task of a job stored for another task to read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spill {
    name: String,
    offset: u64,
    /// The size and checksum of each block.
    blocks: Vec<(u64, u64)>,
}

impl Spill {
    fn path(&self) -> Path {
        objects::path(SCRATCH, &format!("{}-0", self.name))
    }

    fn bytes(&self, blocks: usize) -> u64 {
        self.blocks[..blocks].iter().map(|(bytes, _)| bytes).sum()
    }

    /// A spill that refers to only the given range of this spill's blocks.
    pub fn slice(&self, blocks: Range<usize>) -> Self {
        Self {
            name: self.name.clone(),
            offset: self.offset + self.bytes(blocks.start),
            blocks: self.blocks[blocks].to_vec(),
        }
    }
}

impl Uncommitted {
    /// Stores blocks, each of which can be read and checked without the others.
    pub async fn put_spill(&self, blocks: Vec<Bytes>) -> Result<Spill> {
        let about = blocks.iter().map(|block| (block.len() as u64, xxh3_64(block))).collect();
        let spill = Spill { name: self.backend().objects.new_name(), offset: 0, blocks: about };
        self.put(spill.path(), |_| blocks).await?.map(|()| spill)
    }
}

impl Contents {
    /// Reads blocks in one request.
    pub async fn read_spill(&self, spill: &Spill) -> Result<Vec<Bytes>> {
        let range = spill.offset..spill.offset + spill.bytes(spill.blocks.len());
        let mut rest = self.backend.objects.get(&spill.path(), Some(range)).await?;
        let next = |&(bytes, checksum): &(u64, u64)| {
            let block = Some(rest.split_to(rest.len().min(bytes as usize))).filter(|block| xxh3_64(block) == checksum);
            block.ok_or_else(|| StoreError::damaged(spill.path(), "its checksum does not match"))
        };
        spill.blocks.iter().map(next).collect()
    }
}
