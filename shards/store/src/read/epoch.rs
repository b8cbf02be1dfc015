//! What a reader needs to exchange node numbers with other processes.
//!
//! Each process interns node ids in its own order. An *epoch* identifies one such numbering, and a [`PeerDictionary`]
//! translates a peer's numbers to this process's.

use std::ops::Range;
use std::sync::Arc;

use super::Reader;
use crate::cache::NodeIdLayout;
use crate::{NodeId, PeerDictionary, ShardId};

/// A prefix of each shard's interned nodes.
#[derive(Debug)]
pub struct Numbered {
    packing: NodeIdLayout,
    counts: Vec<u32>,
}

impl Numbered {
    /// Cuts each shard's prefix to at most the length in `counts`.
    pub fn first(&self, counts: &[u32]) -> Self {
        let least = |(shard, own): (usize, &u32)| counts.get(shard).map_or(0, |count| *count.min(own));
        Self { packing: self.packing, counts: self.counts.iter().enumerate().map(least).collect() }
    }

    /// The node with this number, if the node is within the prefixes.
    #[inline]
    pub fn node(&self, number: u32) -> Option<NodeId> {
        let count = self.counts.get(self.packing.shard_of(NodeId(number)).index())?;
        Some(NodeId(number)).filter(|node| self.packing.local(*node) < *count)
    }

    /// The length of a shard's prefix.
    pub fn count(&self, shard: ShardId) -> u32 {
        self.counts[shard.index()]
    }

    /// The nodes at `positions` in a shard's prefix.
    pub fn nodes(&self, shard: ShardId, positions: Range<u32>) -> Vec<NodeId> {
        (positions.start..positions.end.min(self.count(shard))).map(|local| self.packing.node(shard, local)).collect()
    }
}

impl Reader {
    /// Identifies the numbering that this reader uses. The epoch differs between processes, and changes when the cache
    /// starts a new generation. It is `None` if the numbers last only as long as this reader.
    pub fn epoch(&self) -> Option<u64> {
        self.generation.epoch
    }

    /// The nodes that have been interned so far.
    pub fn numbered(&self) -> Numbered {
        Numbered { packing: self.generation.names.packing, counts: self.generation.names.counts() }
    }

    /// The dictionary for the peer at an address, if there is one.
    pub fn peer_dictionary(&self, peer: &str) -> Option<Arc<PeerDictionary>> {
        self.generation.peer_dictionary(peer)
    }

    /// The dictionary for a peer that is known to be in `epoch`. A dictionary from another epoch is replaced with an
    /// empty one.
    pub fn peer_dictionary_for(&self, peer: &str, epoch: u64) -> Arc<PeerDictionary> {
        self.generation.peer_dictionary_for(peer, epoch, self.snapshot.shards())
    }

    /// Whether the cache has room for peer dictionaries to grow.
    pub fn has_room_to_learn(&self) -> bool {
        self.generation.has_room_to_learn()
    }
}
