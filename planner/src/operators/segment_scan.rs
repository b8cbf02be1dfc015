//! SegmentScan: a partition for each lane that this node reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use backsight_store::{self as store, Access, Column, Family, ShardId};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Run;
use super::exec::{self, Batches, Exec};
use super::traversal::Walking;
use crate::measure::Meter;
use crate::plan::{Rows, Scan, StepId};
use crate::{QueryError, Result};

pub(super) fn scan(run: &Arc<Run>, id: StepId, scan: &Scan, walking: Option<Walking>) -> Result<Exec> {
    let step = run.step(id);
    let columns = columns_of(step.columns.fields().iter().map(|field| field.name().as_str()));
    let (mut scans, wanted) = (Vec::new(), shards(run, scan));
    for family in &scan.families {
        let Some(filter) = scan.predicate.for_family(*family, scan.reached(*family)) else { continue };
        let sieve = run.reader.sieve(filter)?;
        let access = match &scan.rows {
            Rows::Range { keys, descending, .. } => Access::Range { keys: keys.clone(), descending: *descending },
            Rows::ChangesSince(since) => Access::ChangesSince(*since),
            _ => Access::All,
        };
        scans.extend(run.shards.iter().filter(|shard| wanted.contains(shard)).map(|shard| store::Scan {
            lane: family.in_shard(*shard),
            access: access.clone(),
            sieve: Arc::clone(&sieve),
            columns: columns.clone(),
            ordered: step.ordered,
            after: scan.after.clone(),
            expected_rows: scan.expected_rows,
        }));
    }

    let (run, rows) = (Arc::clone(run), scan.rows.clone());
    Ok(exec::source(step.name, Arc::clone(&step.columns), scans.len(), move |partition, _| {
        let (run, mut scan, walking, rows) =
            (Arc::clone(&run), scans[partition].clone(), walking.clone(), rows.clone());
        let open = async move {
            if let Some(walking) = walking {
                let seeds = walking.await?.seeds(scan.lane.shard, &rows);
                if seeds.nodes.is_empty() {
                    return Ok(stream::empty().boxed());
                }
                scan.access = Access::Seeds(Arc::new(seeds));
            }
            let meter = run.meter(id, &[scan.lane.shard]);
            Ok::<_, QueryError>(pull(run.reader.scan(scan, &meter.work), meter))
        };
        Ok(stream::once(open).err_into::<datafusion::error::DataFusionError>().try_flatten().boxed())
    }))
}

/// The columns of the record stream that have these names.
pub(crate) fn columns_of<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Column> {
    use Column::*;
    let all =
        Column::STREAM.into_iter().chain([Key, Until, Position, IndexKey, Change, PreviousAttrs, Weight]).collect_vec();
    names.filter_map(|name| all.iter().copied().find(|column| column.name() == name)).collect()
}

/// The shards that can hold a row of the scan. An analysis visits all, so that it can count what each prunes.
pub(super) fn shards(run: &Run, scan: &Scan) -> BTreeSet<ShardId> {
    let count = run.query.snapshot.shards();
    let may_route = run.measures.is_none() && !run.query.request.without.unwrap_or_default().filters;
    let of_family = |family: &Family| {
        let filter = scan.predicate.for_family(*family, scan.reached(*family))?;
        Some(match if *family == Family::ReverseEdges { filter.to } else { filter.from } {
            Some(nodes) if may_route => nodes.iter().map(|node| count.route(node.as_bytes())).collect_vec(),
            _ => count.iter().collect(),
        })
    };
    scan.families.iter().filter_map(of_family).flatten().collect()
}

/// A batch that needs I/O is made on a blocking thread, which is given back between batches: a slow client holds none.
pub(crate) fn pull(batches: store::Batches, meter: Meter) -> Batches {
    let next = |(mut batches, meter): (store::Batches, Meter)| async move {
        let (batch, batches) = match batches.may_block() {
            true => tokio::task::spawn_blocking(move || (batches.next(), batches)).await?,
            false => (batches.next(), batches),
        };
        Ok::<_, QueryError>(batch.transpose()?.map(|batch| (batch, (batches, meter))))
    };
    stream::try_unfold((batches, meter), next).err_into().boxed()
}
