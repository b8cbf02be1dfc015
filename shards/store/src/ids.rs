//! The small types that name things: commits, shards, types, and the keyspaces that records are stored in.

use std::fmt;

use backsight_key::{IndexId, KeyKind};

use crate::limits::{MAX_SHARDS, check_name};
use crate::{Result, StoreError};

/// The number of a commit, from 1. As a snapshot it means that commit and all before it; 0 is the empty store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Logseq(pub u64);

impl Logseq {
    /// Later than every commit.
    pub const NEVER: Self = Self(i64::MAX as u64);

    /// The commit after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Logseq {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The number by which records store the type of an artifact or an edge. A type name is assigned a tag on first use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TypeTag(pub u32);

/// A type as a user gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TypeRef<'a> {
    /// By number.
    Tag(TypeTag),
    /// By name.
    Name(&'a str),
}

impl<'a> TypeRef<'a> {
    /// Parses a type. Text that consists only of digits is always a tag, and any other text is a name.
    pub fn parse(text: &'a str) -> Result<Self> {
        if !text.bytes().all(|byte| byte.is_ascii_digit()) {
            return check_name("a type name", text).map(|()| Self::Name(text));
        }
        let refused = || StoreError::Refused(format!("a type is a name or a number up to {}, not `{text}`", u32::MAX));
        text.parse().map(|tag| Self::Tag(TypeTag(tag))).map_err(|_| refused())
    }
}

/// One of a store's shards, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u32);

impl ShardId {
    /// The shard's position in a list of all shards.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// How many shards a store has. It is fixed when the store is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardCount(u32);

impl ShardCount {
    /// The shard count of a store that was created without the `init` command.
    pub const DEFAULT: Self = Self(8);

    /// Checks a count against the limits.
    pub fn new(count: u32) -> Result<Self> {
        match count {
            1..=MAX_SHARDS => Ok(Self(count)),
            _ => Err(StoreError::Refused(format!("a store has 1 to {MAX_SHARDS} shards, not {count}"))),
        }
    }

    /// The count as a number.
    pub fn get(self) -> u32 {
        self.0
    }

    /// Every shard, in order.
    pub fn iter(self) -> impl Iterator<Item = ShardId> + Clone {
        (0..self.0).map(ShardId)
    }

    /// Returns the shard that holds the artifact with the id `node`, and the edges that start at that id.
    pub fn route(self, node: &[u8]) -> ShardId {
        self.route_hash(routing_hash(node))
    }

    pub(crate) fn route_hash(self, hash: u64) -> ShardId {
        ShardId((((hash >> 16) as u32 as u64 * u64::from(self.0)) >> 32) as u32)
    }
}

/// The hash that assigns an artifact id to a shard. It must never change, because stored records were placed by it.
pub fn routing_hash(node: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(node)
}

/// A kind of stored record. Each has its own keys, segments and cached form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    /// Artifacts, sharded by id.
    Artifacts,
    /// Edges, sharded by their `from` id.
    Edges,
    /// A second copy of each edge, sharded by its `to` id, for following edges backwards.
    ReverseEdges,
    /// The entries of one index, each in the shard of its artifact.
    Index(IndexId),
    /// The outcomes of idempotent writes, sharded by idempotency key. No query reads these.
    Writes,
}

impl Family {
    /// The kind of its keys.
    pub fn key_kind(self) -> KeyKind {
        match self {
            Self::Artifacts | Self::Writes => KeyKind::Artifact,
            Self::Edges => KeyKind::Edge,
            Self::ReverseEdges => KeyKind::ReverseEdge,
            Self::Index(_) => KeyKind::Index,
        }
    }

    /// This family in one shard.
    pub fn in_shard(self, shard: ShardId) -> Keyspace {
        Keyspace { shard, family: self }
    }
}

/// One kind of record (a `Family`) in one shard: the unit that is sorted, compacted and cached. All versions of a key
/// share a keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Keyspace {
    /// The shard.
    pub shard: ShardId,
    /// The family.
    pub family: Family,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routing_is_frozen() {
        assert_eq!(routing_hash(b""), 0x2d06_8005_38d3_94c2);
        let shards = ["", "N0", "libssl3", "part:0001"].map(|id| ShardCount(256).route(id.as_bytes()).0);
        assert_eq!(shards, [128, 244, 69, 187]);
    }

    #[test]
    fn routing_spreads_similar_ids_evenly() {
        let mut counts = [0; 7];
        (0..70_000).for_each(|n| counts[ShardCount(7).route(format!("n{n}").as_bytes()).index()] += 1);
        assert!(counts.iter().all(|count| (9_500..10_500).contains(count)), "{counts:?}");
    }
}
