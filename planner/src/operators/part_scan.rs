//! SegmentScan of a table: a partition for each shard of this node that has parts to read.

use std::sync::Arc;

use backsight_store::table::Part;
use backsight_store::{Logseq, ShardId};
use datafusion::error::DataFusionError;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Run;
use super::exec::{self, Exec};
use super::traversal::Walking;
use crate::parts::{PartReader, Pruner, locate};
use crate::plan::{Parts, StepId};
use crate::{QueryError, Result};

fn pruner(run: &Run, scan: &Parts) -> Pruner {
    let prunes = !run.query.request.without.unwrap_or_default().filters;
    if prunes { Pruner::new(&scan.conditions, &scan.table.schema) } else { Pruner::default() }
}

/// The parts that may have a row, each with its shard.
pub(super) fn parts(run: &Run, scan: &Parts) -> Vec<(ShardId, Arc<Part>)> {
    let first = scan.after.as_deref().map_or(0, |after| locate(after).0);
    let parts = scan
        .table
        .parts
        .iter()
        .filter(|part| part.number >= first && scan.logseqs.contains(&Logseq(part.added)))
        .cloned();
    let route = |part: Arc<Part>| (run.query.snapshot.shards().route(scan.table.part_id(&part).as_bytes()), part);
    pruner(run, scan).parts(&scan.table, &parts.collect_vec()).into_iter().map(route).collect()
}

/// With `walking`, reads only the parts whose artifacts it started from.
pub(super) fn scan(run: &Arc<Run>, id: StepId, scan: &Parts, walking: Option<Walking>) -> Result<Exec> {
    let (step, mut by_shard) = (run.step(id), parts(run, scan).into_iter().into_group_map());
    let shares = run.shards.iter().map(|shard| (*shard, by_shard.remove(shard).unwrap_or_default())).collect_vec();
    let reader = Arc::new(PartReader {
        store: run.services.store.clone(),
        table: Arc::clone(&scan.table),
        columns: Arc::clone(&step.columns),
        pruner: pruner(run, scan),
        use_cache: !run.query.request.without.unwrap_or_default().cache,
    });
    let (run, after) = (Arc::clone(run), scan.after.as_deref().map(locate));
    Ok(exec::source(step.name, Arc::clone(&step.columns), shares.len(), move |partition, _| {
        let (run, reader, walking, (shard, mut parts)) =
            (Arc::clone(&run), Arc::clone(&reader), walking.clone(), shares[partition].clone());
        let open = async move {
            let (table, meter) = (&reader.table, run.meter(id, &[shard]));
            if let Some(walking) = walking {
                let (named, mut nodes) = (
                    walking.await?.nodes_in(shard),
                    run.reader.intern(&parts.iter().map(|part| table.part_id(part)).collect_vec())?.into_iter(),
                );
                parts.retain(|_| nodes.next().is_some_and(|node| named.contains(node)));
            }
            let in_shard = table
                .parts
                .iter()
                .filter(|part| run.query.snapshot.shards().route(table.part_id(part).as_bytes()) == shard);
            meter.work.add(0, 0, (in_shard.count() - parts.len()) as u64);
            Ok::<_, QueryError>(stream::iter(parts).flat_map(move |part| {
                meter.work.add(1, 0, 0);
                let first_row = after.filter(|(number, _)| *number == part.number).map_or(0, |(_, row)| row + 1);
                reader.read(part, first_row, |_| true)
            }))
        };
        Ok(stream::once(open).try_flatten().err_into::<DataFusionError>().boxed())
    }))
}
