//! Expands a frontier by one hop on this node's shards. The *frontier* is the set of graph nodes that the previous
//! round reached.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use backsight_runtime::Result;
use backsight_scan::records::columns_of;
use backsight_store::{
    Access, BoundFilter, Column, Family, Keyspace, NodeId, NodeSet, ReadProgress, Reader, Scan, Seeds, in_parallel,
};
use itertools::Itertools;

use crate::operators::filter::checker;
use crate::plan::Walkable;

/// When a round expands at least this many graph nodes, each shard gets its own thread, even if all shards are cached.
const LARGE: usize = 4096;

type Check = Box<dyn Fn(&RecordBatch) -> datafusion::error::Result<RecordBatch> + Send + Sync>;

pub(super) struct Expander {
    reader: Reader,
    bound_filters: Vec<(Family, Arc<BoundFilter>)>,
    /// Present if the store cannot check every constraint on edges. Holds the columns that the remaining constraints
    /// read, with `node_id` first, and a function that filters a batch by those constraints.
    rest: Option<(Vec<Column>, Check)>,
}

impl Expander {
    pub(super) fn new(reader: &Reader, walkable: &Walkable) -> Result<Self> {
        let mut bound_filters = Vec::new();
        for family in &walkable.families {
            if let Some(filter) = walkable.stored.for_family(*family, Column::ToNode) {
                bound_filters.push((*family, reader.bind_filter(filter)?));
            }
        }
        let mut rest = None;
        if !walkable.rest.passes_everything() {
            let columns = columns_of(
                [Column::NodeId.name()].into_iter().chain(walkable.rest.columns().iter().map(String::as_str)).unique(),
            );
            let check: Check = Box::new(checker(&walkable.rest, reader.kernels(), &Column::schema(&columns))?);
            rest = Some((columns, check));
        }
        Ok(Self { reader: reader.clone(), bound_filters, rest })
    }

    /// Returns the neighbours of the graph nodes in `frontier`, over the edges that the traversal may follow, except
    /// those in `seen`. `frontier` is grouped by shard. A graph node may be returned more than once. This call blocks.
    pub(super) fn expand(
        &self,
        frontier: &mut [Vec<NodeId>],
        seen: &NodeSet,
        work: &Arc<ReadProgress>,
    ) -> Result<Vec<Vec<NodeId>>> {
        // Edges are stored in the order of their nodes, so sorting turns scattered reads into one sequential pass.
        frontier.iter_mut().for_each(|nodes| nodes.sort_unstable());
        let shares = self.reader.snapshot().shards().iter().zip(&*frontier).filter(|(_, nodes)| !nodes.is_empty());
        let tasks = shares.flat_map(|(shard, nodes)| {
            self.bound_filters.iter().map(move |(family, bound_filter)| (family.in_shard(shard), nodes, bound_filter))
        });
        let tasks = tasks.collect_vec();
        let large = frontier.iter().map(Vec::len).sum::<usize>() >= LARGE
            || !tasks.iter().all(|(keyspace, ..)| self.reader.is_warm(*keyspace));
        in_parallel(large, &tasks, |(keyspace, nodes, bound_filter)| {
            let mut found = Vec::new();
            self.expand_keyspace(*keyspace, nodes, bound_filter, work, |far| {
                found.extend((!seen.contains(far)).then_some(far))
            })?;
            Ok(found)
        })
    }

    fn expand_keyspace(
        &self,
        keyspace: Keyspace,
        nodes: &[NodeId],
        bound_filter: &Arc<BoundFilter>,
        work: &Arc<ReadProgress>,
        mut reach: impl FnMut(NodeId),
    ) -> Result<()> {
        let Some((columns, check)) = &self.rest else {
            return Ok(self.reader.expand(keyspace, nodes, bound_filter, work, reach)?);
        };
        let access = Access::Seeds(Arc::new(Seeds { nodes: nodes.to_vec(), depths: Vec::new() }));
        let scan = Scan {
            keyspace,
            access,
            bound_filter: Arc::clone(bound_filter),
            columns: columns.clone(),
            ordered: false,
            after: None,
            expected_rows: None,
        };
        for batch in self.reader.scan(scan, work) {
            let edges = check(&batch?)?;
            self.reader
                .intern(&edges.column(0).as_string::<i32>().iter().flatten().collect_vec())?
                .into_iter()
                .for_each(&mut reach);
        }
        Ok(())
    }
}
