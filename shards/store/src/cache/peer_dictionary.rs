//! Translates between the numbers that a peer gives to artifact ids and the numbers that this process gives to them, so
//! that the two can exchange numbers instead of text.
//!
//! Within each shard, a process numbers ids consecutively from 0, and never removes one. So for each shard a dictionary
//! holds the peer's first `n` numbers, and it grows by appending the ones that follow.

use parking_lot::RwLock;

use super::NodeId;
use super::names::NodeIdLayout;
use crate::{ShardCount, ShardId};

const UNKNOWN: u32 = u32::MAX;

/// Translates between the numbers that a peer gives to artifact ids and the numbers that this process gives to the same
/// ids. It is valid for one of the peer's [epochs](crate::Reader::epoch), and it only grows.
#[derive(Debug)]
pub struct PeerDictionary {
    epoch: u64,
    packing: NodeIdLayout,
    shards: RwLock<Vec<Pairs>>,
}

/// The mapping for one shard. `ours` maps the peer's number for an id to this process's number, and `theirs` is the
/// inverse. Both are indexed by numbers within the shard.
#[derive(Debug, Default)]
struct Pairs {
    ours: Vec<NodeId>,
    theirs: Vec<u32>,
}

impl PeerDictionary {
    pub(super) fn new(epoch: u64, shards: ShardCount) -> Self {
        let pairs = shards.iter().map(|_| Pairs::default()).collect();
        Self { epoch, packing: NodeIdLayout::new(shards), shards: RwLock::new(pairs) }
    }

    /// Returns the epoch, which identifies the peer's mapping from ids to numbers that this dictionary translates.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// For each shard, how many of the peer's numbers are known.
    pub fn counts(&self) -> Vec<u32> {
        self.shards.read().iter().map(|pairs| pairs.ours.len() as u32).collect()
    }

    /// Records that the peer numbers `nodes` consecutively within `shard`, starting at `first`. The known numbers must
    /// have no gap, so nothing is recorded if `first` is beyond the next unknown number.
    pub fn learn(&self, shard: ShardId, first: u32, nodes: &[NodeId]) {
        let mut shards = self.shards.write();
        let Some(Pairs { ours, theirs }) = shards.get_mut(shard.index()) else { return };
        let fresh = ours.len().checked_sub(first as usize).and_then(|known| nodes.get(known..)).unwrap_or_default();
        for node in fresh.iter().take_while(|node| self.packing.shard_of(**node) == shard) {
            let local = self.packing.local(*node) as usize;
            theirs.resize(theirs.len().max(local + 1), UNKNOWN);
            theirs[local] = self.packing.node(shard, ours.len() as u32).0;
            ours.push(*node);
        }
    }

    /// Translates `nodes` to the peer's numbers. Also returns the nodes that the dictionary lacks.
    pub fn theirs(&self, nodes: &[NodeId]) -> (Vec<u32>, Vec<NodeId>) {
        let shards = self.shards.read();
        let mut numbers = Vec::new();
        let mut rest = Vec::new();
        for node in nodes {
            match shards[self.packing.shard_of(*node).index()].theirs.get(self.packing.local(*node) as usize) {
                None | Some(&UNKNOWN) => rest.push(*node),
                Some(number) => numbers.push(*number),
            }
        }
        (numbers, rest)
    }

    /// Translates the peer's numbers to nodes. Returns `None` if any number is unknown.
    pub fn ours(&self, numbers: &[u32]) -> Option<Vec<NodeId>> {
        let shards = self.shards.read();
        let mut nodes = Vec::with_capacity(numbers.len());
        for theirs in numbers.iter().copied().map(NodeId) {
            let pairs = shards.get(self.packing.shard_of(theirs).index())?;
            nodes.push(*pairs.ours.get(self.packing.local(theirs) as usize)?);
        }
        Some(nodes)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.shards.read().iter().map(|pairs| 4 * (pairs.ours.capacity() + pairs.theirs.capacity()) as u64).sum()
    }
}

#[test]
fn lessons_may_overlap_but_leave_no_gap() {
    let shards = ShardCount::new(2).unwrap();
    let peer_dictionary = PeerDictionary::new(7, shards);
    let packing = NodeIdLayout::new(shards);
    let ours = [5, 0, 3, 9].map(|local| packing.node(ShardId(1), local));
    peer_dictionary.learn(ShardId(1), 0, &ours[..2]);
    peer_dictionary.learn(ShardId(1), 3, &ours[3..]);
    peer_dictionary.learn(ShardId(1), 1, &ours[1..3]);
    peer_dictionary.learn(ShardId(0), 0, &ours);
    assert_eq!(peer_dictionary.counts(), [0, 3]);
    let (theirs, rest) = peer_dictionary.theirs(&ours);
    assert_eq!((&theirs[..], &rest[..]), (&[1, 3, 5][..], &ours[3..]));
    assert_eq!(peer_dictionary.ours(&theirs).unwrap(), ours[..3]);
    assert_eq!(peer_dictionary.ours(&[7]), None);
}
