//! The *walk*: the breadth-first search behind the TGKTraversal operator. It advances one hop in each round.
//!
//! The coordinator keeps the set of graph nodes seen. The *frontier* is the graph nodes first reached in the previous
//! round. In each round the coordinator sends every peer its share of the frontier, and meanwhile expands its own
//! share. It calls the peers directly, since planning a stage would cost more than a round.

mod answer;
mod calls;
mod expander;
mod names;

use std::sync::Arc;

pub use answer::expand_for_peer;
use arrow::array::AsArray;
use backsight_proto::{self as proto, ExpandRequest};
use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{QueryError, Result, check_interrupt, spawn_blocking};
use backsight_store::{Column, Family, NodeId, NodeSet, ReadProgress, Reader, Seeds, ShardId};
use calls::ExpandCalls;
use expander::Expander;
use futures::future::{self, BoxFuture};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Execution;
use crate::plan::{Action, RowSelection, StepId, Walk};

/// The result of a traversal's breadth-first search, which several steps can await. The search starts when the future
/// is first polled.
pub(crate) type WalkFuture = future::Shared<BoxFuture<'static, Result<Arc<WalkResult>>>>;

/// The graph nodes that a traversal's breadth-first search reached.
#[derive(Debug)]
pub(crate) struct WalkResult {
    /// For each shard, the graph nodes reached, each with its distance in hops from the start.
    shards: Vec<Vec<(NodeId, u32)>>,
    /// How many distinct graph nodes the search reached by following an edge.
    arrivals: usize,
}

impl WalkResult {
    /// Returns the graph nodes in `shard` whose records a scan must read, each with the `depth` to report for those
    /// records. `rows` says whether the scan wants the edges or the artifacts of the graph nodes reached.
    pub(super) fn seeds(&self, shard: ShardId, rows: &RowSelection) -> Seeds {
        let seed = |&(node, distance): &(NodeId, u32)| match rows {
            RowSelection::EdgesWithin(depth) => (distance < *depth).then(|| (node, distance + 1)),
            _ => (distance > 0).then_some((node, distance)),
        };
        let (nodes, depths) = self.shards[shard.index()].iter().filter_map(seed).unzip();
        Seeds { nodes, depths }
    }

    pub(super) fn nodes_in(&self, shard: ShardId) -> NodeSet {
        let mut nodes = NodeSet::default();
        for (node, _) in &self.shards[shard.index()] {
            nodes.insert(*node);
        }
        nodes
    }

    pub(super) fn has_nodes_in(&self, shard: ShardId) -> bool {
        !self.shards[shard.index()].is_empty()
    }

    pub(super) fn to_proto(&self, step: StepId, shards: &[ShardId], reader: &Reader) -> proto::Reached {
        let (nodes, distances): (Vec<_>, _) =
            shards.iter().flat_map(|shard| &self.shards[shard.index()]).copied().unzip();
        proto::Reached { step: step as u32, nodes: names::pack(reader, &nodes, usize::MAX).pop(), distances }
    }

    /// Decodes the result of a graph search that the coordinator has already finished.
    pub(super) fn from_proto(reached: &proto::Reached, reader: &Reader) -> Result<WalkFuture> {
        let mut shards = vec![Vec::new(); reader.snapshot().shards().get() as usize];
        for (node, distance) in names::unpack(reader, reached.nodes.as_ref())?.into_iter().zip(&reached.distances) {
            shards[reader.shard_of(node).index()].push((node, *distance));
        }
        Ok(future::ready(Ok(Arc::new(Self { shards, arrivals: 0 }))).boxed().shared())
    }
}

pub(super) fn arrivals(walk_future: WalkFuture) -> Exec {
    exec::source("Arrivals", Column::schema(&[]), 1, move |_, _| {
        Ok(stream::once(walk_future.clone())
            .map(|reached| exec::batch_of(&Column::schema(&[]), Vec::new(), reached?.arrivals))
            .boxed())
    })
}

/// Returns a future that runs the breadth-first search of step `id`. The records from `inputs` add starting points, and
/// must all be visible at the snapshot.
pub(super) fn walk(execution: &Arc<Execution>, id: StepId, inputs: Vec<Exec>) -> WalkFuture {
    let execution = Arc::clone(execution);
    let walk_future = async move {
        let Action::Walk(walk) = &execution.step(id).action else {
            return Err(QueryError::Internal("not a walk".into()));
        };
        let mut recorder = execution.recorder(id, &execution.shards);
        let mut search = Search::new(&execution, walk)?;
        for input in inputs {
            let mut batches = exec::gather(input, &[], None)?.execute(0, Arc::clone(&execution.context))?;
            while let Some(batch) = batches.try_next().await? {
                let nodes = |column: Column| {
                    execution.reader.intern(&batch[column.name()].as_string::<i32>().iter().flatten().collect_vec())
                };
                search.start_at(nodes(Column::ArtifactId)?);
                for family in &walk.walkable.families {
                    search.first_hop.extend(nodes(if *family == Family::Edges {
                        Column::ToNode
                    } else {
                        Column::FromNode
                    })?);
                }
            }
        }
        // Limit how many searches hold a blocking thread. A search blocks while it waits for peers, and this node needs
        // spare blocking threads to answer the calls from the peers' own searches.
        let _permit = execution.resources.walks.acquire().await;
        let (walk, work, execution, span) = (
            walk.clone(),
            Arc::clone(&recorder.work),
            Arc::clone(&execution),
            tracing::info_span!(parent: &execution.span, "walk"),
        );
        let reached = spawn_blocking(move || span.in_scope(|| search.finish(&execution, id, &walk, &work))).await??;
        recorder.rows = reached.shards.iter().map(|nodes| nodes.len() as u64).sum();
        Ok(Arc::new(reached))
    };
    walk_future.boxed().shared()
}

struct Search {
    reader: Reader,
    started: NodeSet,
    /// The graph nodes reached by following an edge. A start node is included only if an edge leads back to it.
    arrived: NodeSet,
    /// For each shard, the graph nodes whose edges the next round follows.
    frontier: Vec<Vec<NodeId>>,
    /// The graph nodes that the edges in the traversal's input lead to. They count as one hop from the start.
    first_hop: Vec<NodeId>,
    reached: WalkResult,
}

impl Search {
    fn new(execution: &Execution, walk: &Walk) -> Result<Self> {
        let shards = execution.query.snapshot.shards().get() as usize;
        let mut search = Self {
            reader: execution.reader.clone(),
            started: NodeSet::default(),
            arrived: NodeSet::default(),
            frontier: vec![Vec::new(); shards],
            first_hop: Vec::new(),
            reached: WalkResult { shards: vec![Vec::new(); shards], arrivals: 0 },
        };
        search.start_at(execution.reader.intern(&walk.start)?);
        Ok(search)
    }

    fn start_at(&mut self, nodes: Vec<NodeId>) {
        for node in nodes {
            if self.started.insert(node) {
                self.enter(node, 0);
            }
        }
    }

    #[inline]
    fn enter(&mut self, node: NodeId, distance: u32) {
        let shard = self.reader.shard_of(node).index();
        self.frontier[shard].push(node);
        self.reached.shards[shard].push((node, distance));
    }

    fn arrive(&mut self, nodes: Vec<NodeId>, distance: u32) {
        for node in nodes {
            if self.arrived.insert(node) {
                self.reached.arrivals += 1;
                if !self.started.contains(node) {
                    self.enter(node, distance);
                }
            }
        }
    }

    /// Runs the breadth-first search to its end, one hop in each round. This call blocks.
    fn finish(
        mut self,
        execution: &Execution,
        id: StepId,
        walk: &Walk,
        work: &Arc<ReadProgress>,
    ) -> Result<WalkResult> {
        let expander = Expander::new(&execution.reader, &walk.walkable)?;
        let position = backsight_runtime::position_message(execution.query.snapshot.position());
        let request = ExpandRequest { without: execution.query.request.without, position, ..walk.request.clone() };
        for distance in 1..=walk.rounds {
            let emptied = vec![Vec::new(); self.frontier.len()];
            let mut frontier = std::mem::replace(&mut self.frontier, emptied);
            let busy = execution
                .query
                .snapshot
                .shards()
                .iter()
                .filter(|shard| !frontier[shard.index()].is_empty())
                .collect_vec();
            if busy.is_empty() && self.first_hop.is_empty() {
                break;
            }
            check_interrupt()?;
            let mut calls = ExpandCalls::new(&execution.reader, &request);
            for share in execution.ownership.remote(busy.iter().copied()) {
                let nodes =
                    share.shards.iter().flat_map(|shard| std::mem::take(&mut frontier[shard.index()])).collect_vec();
                calls.start(share, nodes);
            }
            for nodes in expander.expand(&mut frontier, &self.arrived, work)? {
                self.arrive(nodes, distance);
            }
            for part in calls.finish(|nodes| self.arrive(nodes, distance))? {
                execution.metrics.iter().for_each(|metrics| metrics.add(id, part.clone()));
            }
            let first_hop = std::mem::take(&mut self.first_hop);
            self.arrive(first_hop, distance);
        }
        Ok(self.reached)
    }
}
