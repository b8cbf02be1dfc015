//! A reader's node numbers as other processes see them, and theirs as it does.

use std::ops::Range;
use std::sync::Arc;

use super::Reader;
use crate::cache::NodeIdLayout;
use crate::{NodeId, PeerDictionary, ShardId};

/// The first so many of a reader's nodes in each shard.
#[derive(Debug)]
pub struct Numbered {
    packing: NodeIdLayout,
    counts: Vec<u32>,
}

impl Numbered {
    /// Only the first `counts` of them.
    pub fn first(&self, counts: &[u32]) -> Self {
        let least = |(shard, own): (usize, &u32)| counts.get(shard).map_or(0, |count| *count.min(own));
        Self { packing: self.packing, counts: self.counts.iter().enumerate().map(least).collect() }
    }

    /// The node with this number, if it is among them.
    #[inline]
    pub fn node(&self, number: u32) -> Option<NodeId> {
        let count = self.counts.get(self.packing.shard_of(NodeId(number)).index())?;
        Some(NodeId(number)).filter(|node| self.packing.local(*node) < *count)
    }

    /// How many of them a shard has.
    pub fn count(&self, shard: ShardId) -> u32 {
        self.counts[shard.index()]
    }

    /// Those at some positions in a shard.
    pub fn nodes(&self, shard: ShardId, positions: Range<u32>) -> Vec<NodeId> {
        (positions.start..positions.end.min(self.count(shard))).map(|local| self.packing.node(shard, local)).collect()
    }
}

impl Reader {
    /// Tells its node numbers from those of every other process, and from its own process's after the cache has started
    /// afresh. It is absent if they end with this reader.
    pub fn epoch(&self) -> Option<u64> {
        self.generation.epoch
    }

    /// The nodes that have numbers by now.
    pub fn numbered(&self) -> Numbered {
        Numbered { packing: self.generation.names.packing, counts: self.generation.names.counts() }
    }

    /// What is known of the numbers of the process at an address.
    pub fn peer_dictionary(&self, peer: &str) -> Option<Arc<PeerDictionary>> {
        self.generation.peer_dictionary(peer)
    }

    /// The same, for a process that is known to have this numbering now.
    pub fn peer_dictionary_for(&self, peer: &str, epoch: u64) -> Arc<PeerDictionary> {
        self.generation.peer_dictionary_for(peer, epoch, self.snapshot.shards())
    }

    /// Whether the cache has room for peer dictionaries to grow.
    pub fn has_room_to_learn(&self) -> bool {
        self.generation.has_room_to_learn()
    }
}
