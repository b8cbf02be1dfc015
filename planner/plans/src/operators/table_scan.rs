//! SegmentScan of a table: it has one partition for each shard that this node reads.

use std::sync::Arc;

use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{QueryError, StepId};
use backsight_scan::{Partition, TableScan};
use backsight_store::table::Part;
use backsight_store::{Logseq, ShardId};
use datafusion::error::DataFusionError;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Execution;
use super::traversal::WalkFuture;
use crate::plan::{Step, TableSource};

/// Builds the step's table scan, and lists the parts that may hold a row that the step wants.
fn prepare(execution: &Execution, step: &Step, source: &TableSource) -> (TableScan, Vec<Arc<Part>>) {
    let without = execution.query.request.without;
    let mut scan =
        TableScan::new(&execution.query.snapshot, Arc::clone(&source.table), Arc::clone(&step.columns), without)
            .starting_after(source.after.as_deref());
    if !without.unwrap_or_default().filters {
        scan = scan.pruned_by(&source.conditions, &source.table.schema);
    }
    let parts = scan.parts(|part| source.logseqs.contains(&Logseq(part.added)));
    (scan, parts)
}

/// The shards that may hold a row of the step.
pub(super) fn shards(execution: &Execution, step: &Step, source: &TableSource) -> Vec<ShardId> {
    let (scan, parts) = prepare(execution, step, source);
    parts.iter().map(|part| scan.shard_of(part)).collect()
}

/// Builds the operator that scans a table. If the scan has an input, `walk_future` yields the ids of the input's
/// artifacts, and only the parts that those artifacts represent are read.
pub(super) fn scan(
    execution: &Arc<Execution>,
    id: StepId,
    source: &TableSource,
    walk_future: Option<WalkFuture>,
) -> Exec {
    let step = execution.step(id);
    let (scan, parts) = prepare(execution, step, source);
    let by_shard = parts.into_iter().into_group_map_by(|part| scan.shard_of(part));
    let shared = Arc::clone(execution);
    exec::source(step.name, Arc::clone(&step.columns), execution.shards.len(), move |partition, _| {
        let execution = Arc::clone(&shared);
        let scan = scan.clone();
        let walk_future = walk_future.clone();
        let shard = execution.shards[partition];
        let mut parts = by_shard.get(&shard).cloned().unwrap_or_default();
        let open = async move {
            let recorder = execution.recorder(id, &[shard]);
            if let Some(walk_future) = walk_future {
                let started_from = walk_future.await?.nodes_in(shard);
                let ids = parts.iter().map(|part| scan.table().part_id(part)).collect_vec();
                let mut nodes = execution.reader.intern(&ids)?.into_iter();
                parts.retain(|_| nodes.next().is_some_and(|node| started_from.contains(node)));
            }
            let in_shard = scan.table().parts.iter().filter(|part| scan.shard_of(part) == shard).count();
            recorder.work.add(0, 0, (in_shard - parts.len()) as u64);
            Ok::<_, QueryError>(scan.read(parts, Partition::WHOLE, recorder))
        };
        Ok(stream::once(open).err_into::<DataFusionError>().try_flatten().boxed())
    })
}
