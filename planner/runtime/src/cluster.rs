//! Which node serves which shard.
//!
//! Ownership only decides whose cache is used: any node can read any shard. This module also checks that two nodes
//! share one history of commits before they work together.

use std::sync::Arc;

use async_trait::async_trait;
use backsight_proto::Position;
use backsight_store::{Ancestry, LogPosition, ShardCount, ShardId, Store};
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{QueryError, Result};

/// A gRPC channel to another node. It adds to each call what the cluster needs, such as its token.
pub type Channel = datafusion_distributed::grpc::BoxCloneSyncChannel;

/// A healthy node.
#[derive(Clone, Debug)]
pub struct Member {
    /// The `HOST:PORT` by which every node knows this member.
    pub address: String,
    /// The channel to the member, or `None` if the member is this node.
    pub channel: Option<Channel>,
}

/// An owner for each shard.
#[derive(Debug)]
pub struct Ownership {
    members: Vec<Member>,
    owners: Vec<usize>,
}

impl Ownership {
    /// Assigns the shards by rendezvous hashing with bounded loads. Each (shard, member) pair is hashed, and the pairs
    /// are taken from the lowest hash up: the member gets the shard, unless the shard has an owner or the member has
    /// its full share. Without that bound, 8 shards would leave one of 3 nodes idle about one time in nine.
    ///
    /// # Panics
    ///
    /// If there are no members.
    pub fn new(mut members: Vec<Member>, shards: ShardCount) -> Self {
        members.sort_by(|a, b| a.address.cmp(&b.address));
        let fair = shards.get() as usize / members.len();
        let mut extras = shards.get() as usize % members.len();
        let score =
            |(shard, member): &(ShardId, usize)| xxh3_64_with_seed(members[*member].address.as_bytes(), shard.0.into());
        let mut owners = vec![None; shards.get() as usize];
        let mut loads = vec![0; members.len()];
        for (shard, member) in shards.iter().cartesian_product(0..members.len()).sorted_by_cached_key(score) {
            if owners[shard.index()].is_none() && loads[member] < fair + usize::from(extras > 0) {
                owners[shard.index()] = Some(member);
                extras -= usize::from(loads[member] == fair);
                loads[member] += 1;
            }
        }
        Self { owners: owners.into_iter().flatten().collect(), members }
    }

    /// The member that serves a shard.
    pub fn owner(&self, shard: ShardId) -> &Member {
        &self.members[self.owners[shard.index()]]
    }

    /// Every member, by address.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The index of the shard's owner in [`members`](Self::members).
    pub fn position_of_owner(&self, shard: ShardId) -> usize {
        self.owners[shard.index()]
    }

    /// This node's address.
    pub fn own_address(&self) -> &str {
        self.members.iter().find(|member| member.channel.is_none()).map_or("", |member| &member.address)
    }

    /// The subset of `shards` that this node serves.
    pub fn local(&self, shards: impl IntoIterator<Item = ShardId>) -> Vec<ShardId> {
        shards.into_iter().filter(|shard| self.owner(*shard).channel.is_none()).collect()
    }

    /// The subset of `shards` that other nodes serve, grouped by node.
    pub fn remote(&self, shards: impl IntoIterator<Item = ShardId>) -> Vec<RemoteShards> {
        let mut shares = vec![Vec::new(); self.members.len()];
        shards.into_iter().for_each(|shard| shares[self.owners[shard.index()]].push(shard));
        let share = |(member, shards): (&Member, _)| {
            Some(RemoteShards { address: member.address.clone(), channel: member.channel.clone()?, shards })
        };
        self.members.iter().zip(shares).filter(|(_, shards)| !shards.is_empty()).filter_map(share).collect()
    }
}

/// Some shards, and the other node that serves them.
#[derive(Clone, Debug)]
pub struct RemoteShards {
    /// The `HOST:PORT` of the node.
    pub address: String,
    /// The channel to the node.
    pub channel: Channel,
    /// The shards.
    pub shards: Vec<ShardId>,
}

/// The nodes that a coordinator may use.
#[async_trait]
pub trait Cluster: Send + Sync + 'static {
    /// The assignment of shards to the nodes that are believed to be healthy.
    fn ownership(&self) -> Arc<Ownership>;

    /// Checks the health of the other nodes at once, as when a query has lost contact with a node.
    async fn recheck(&self);

    /// A channel to the node that advertises `address`, whether or not this node counts it as a member. A stage names
    /// the nodes that its coordinator chose, and this node may not have been told of them all.
    fn channel(&self, address: &str) -> Result<Channel>;

    /// The headers that make a call to another node a child of `span`.
    fn trace_headers(&self, span: &tracing::Span) -> http::HeaderMap;
}

/// A position in the log, as nodes send it to each other.
pub fn position_message(LogPosition { store_id, slot, slot_id }: LogPosition) -> Option<Position> {
    Some(Position { store_id, slot, slot_id })
}

/// Checks whether this store's log contains `position`, the slot up to which another node has read its own log.
pub async fn ancestry(store: &Store, position: Option<&Position>) -> Result<Ancestry> {
    let Position { store_id, slot, slot_id } = position.cloned().unwrap_or_default();
    Ok(store.ancestry(&LogPosition { store_id, slot, slot_id }).await?)
}

/// Fails unless this store's log contains `position`, the slot up to which the coordinator has read. After such a
/// failure, the coordinator runs the query without this node.
///
/// Health checks are not enough: two copies of a store look the same until one of them accepts a commit.
pub async fn check_position(store: &Store, position: Option<&Position>) -> Result<()> {
    match ancestry(store, position).await? {
        Ancestry::Shared => Ok(()),
        _ => Err(QueryError::Lost("a node serves another store, or another copy of this one".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners(ports: impl Iterator<Item = u32>, shards: u32) -> Vec<String> {
        let shards = ShardCount::new(shards).unwrap();
        let ownership =
            Ownership::new(ports.map(|port| Member { address: format!("n:{port}"), channel: None }).collect(), shards);
        shards.iter().map(|shard| ownership.owner(shard).address.clone()).collect()
    }

    #[test]
    fn loads_differ_by_one_at_most_whatever_the_order_of_the_members() {
        for (nodes, shards) in (1..12).cartesian_product([1, 7, 8, 64]) {
            let loads = owners(0..nodes, shards).into_iter().counts();
            assert_eq!(loads.len() as u32, nodes.min(shards));
            assert!(loads.values().max().unwrap() - loads.values().min().unwrap() <= 1);
            assert_eq!(owners(0..nodes, shards), owners((0..nodes).rev(), shards));
        }
    }

    #[test]
    fn losing_a_node_leaves_most_shards_where_they_are_cached() {
        let moved = owners(0..10, 256).iter().zip(&owners(0..9, 256)).filter(|(before, after)| before != after).count();
        assert!((25..60).contains(&moved), "{moved}");
    }
}
