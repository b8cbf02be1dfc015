//! Lets a reader exchange interned ids with other processes, so that an artifact id can be sent as a number.
//!
//! Each process assigns its own numbers to ids, in the order in which it meets them. An *epoch* identifies one such
//! numbering, and a [`PeerDictionary`] translates a peer's numbers to this process's.

use std::ops::Range;
use std::sync::Arc;

use super::Reader;
use crate::cache::NodeIdLayout;
use crate::{NodeId, PeerDictionary, ShardId};

/// A set of interned ids (ids that this process has given a number). Each shard numbers its ids from 0, and the set
/// holds the first `counts[shard]` ids of each shard.
#[derive(Debug)]
pub struct Numbered {
    packing: NodeIdLayout,
    counts: Vec<u32>,
}

impl Numbered {
    /// Returns the subset that has at most the first `counts[shard]` ids of each shard.
    pub fn first(&self, counts: &[u32]) -> Self {
        let least = |(shard, own): (usize, &u32)| counts.get(shard).map_or(0, |count| *count.min(own));
        Self { packing: self.packing, counts: self.counts.iter().enumerate().map(least).collect() }
    }

    /// Converts a raw number to a `NodeId`. Returns `None` if this set has no id with that number.
    #[inline]
    pub fn node(&self, number: u32) -> Option<NodeId> {
        let count = self.counts.get(self.packing.shard_of(NodeId(number)).index())?;
        Some(NodeId(number)).filter(|node| self.packing.local(*node) < *count)
    }

    /// Returns how many of a shard's ids are in this set.
    pub fn count(&self, shard: ShardId) -> u32 {
        self.counts[shard.index()]
    }

    /// Returns the ids in this set whose sequence numbers within `shard` are in `positions`.
    pub fn nodes(&self, shard: ShardId, positions: Range<u32>) -> Vec<NodeId> {
        (positions.start..positions.end.min(self.count(shard))).map(|local| self.packing.node(shard, local)).collect()
    }
}

impl Reader {
    /// Returns the *epoch*, which identifies the mapping from ids to numbers that this reader uses. The epoch differs
    /// between processes, and changes when the cache discards its mapping and starts again. It is `None` if the numbers
    /// last only as long as this reader.
    pub fn epoch(&self) -> Option<u64> {
        self.generation.epoch
    }

    /// Returns the set of ids that have been given a number so far.
    pub fn numbered(&self) -> Numbered {
        Numbered { packing: self.generation.names.packing, counts: self.generation.names.counts() }
    }

    /// The dictionary for the peer at an address, if there is one.
    pub fn peer_dictionary(&self, peer: &str) -> Option<Arc<PeerDictionary>> {
        self.generation.peer_dictionary(peer)
    }

    /// Returns the peer dictionary for `peer`, whose current mapping from ids to numbers is identified by `epoch`. If
    /// the cached dictionary is for another epoch, it is replaced with an empty dictionary.
    pub fn peer_dictionary_for(&self, peer: &str, epoch: u64) -> Arc<PeerDictionary> {
        self.generation.peer_dictionary_for(peer, epoch, self.snapshot.shards())
    }

    /// Whether the cache has room for peer dictionaries to grow.
    pub fn has_room_to_learn(&self) -> bool {
        self.generation.has_room_to_learn()
    }
}
