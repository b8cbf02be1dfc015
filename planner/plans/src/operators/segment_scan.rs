//! SegmentScan: a partition for each keyspace that this node reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{QueryError, Result};
use backsight_scan::records::{columns_of, pull};
use backsight_store::{self as store, Access, Family, ShardId};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Execution;
use super::traversal::WalkFuture;
use crate::plan::{RowSelection, Scan, StepId};

pub(super) fn scan(
    execution: &Arc<Execution>,
    id: StepId,
    scan: &Scan,
    walk_future: Option<WalkFuture>,
) -> Result<Exec> {
    let step = execution.step(id);
    let columns = columns_of(step.columns.fields().iter().map(|field| field.name().as_str()));
    let mut scans = Vec::new();
    let wanted = shards(execution, scan);
    for family in &scan.families {
        let Some(filter) = scan.predicate.for_family(*family, scan.reached(*family)) else { continue };
        let bound_filter = execution.reader.bind_filter(filter)?;
        let access = match &scan.rows {
            RowSelection::Range { keys, descending, .. } => {
                Access::Range { keys: keys.clone(), descending: *descending }
            }
            RowSelection::ChangesSince(since) => Access::ChangesSince(*since),
            _ => Access::All,
        };
        scans.extend(execution.shards.iter().filter(|shard| wanted.contains(shard)).map(|shard| store::Scan {
            keyspace: family.in_shard(*shard),
            access: access.clone(),
            bound_filter: Arc::clone(&bound_filter),
            columns: columns.clone(),
            ordered: step.ordered,
            after: scan.after.clone(),
            expected_rows: scan.expected_rows,
        }));
    }

    let execution = Arc::clone(execution);
    let rows = scan.rows.clone();
    Ok(exec::source(step.name, Arc::clone(&step.columns), scans.len(), move |partition, _| {
        let execution = Arc::clone(&execution);
        let mut scan = scans[partition].clone();
        let walk_future = walk_future.clone();
        let rows = rows.clone();
        let open = async move {
            if let Some(walk_future) = walk_future {
                let seeds = walk_future.await?.seeds(scan.keyspace.shard, &rows);
                if seeds.nodes.is_empty() {
                    return Ok(stream::empty().boxed());
                }
                scan.access = Access::Seeds(Arc::new(seeds));
            }
            let recorder = execution.recorder(id, &[scan.keyspace.shard]);
            Ok::<_, QueryError>(pull(execution.reader.scan(scan, &recorder.work), recorder))
        };
        Ok(stream::once(open).err_into::<datafusion::error::DataFusionError>().try_flatten().boxed())
    }))
}

/// Returns the shards that can hold a row of the scan. A filter on ids normally narrows these to the shards that the
/// ids hash to. Under `--analyze` it does not, so that every shard can report how much it skipped.
pub(super) fn shards(execution: &Execution, scan: &Scan) -> BTreeSet<ShardId> {
    let count = execution.query.snapshot.shards();
    let may_route = execution.metrics.is_none() && !execution.query.request.without.unwrap_or_default().filters;
    let of_family = |family: &Family| {
        let filter = scan.predicate.for_family(*family, scan.reached(*family))?;
        Some(match if *family == Family::ReverseEdges { filter.to } else { filter.from } {
            Some(nodes) if may_route => nodes.iter().map(|node| count.route(node.as_bytes())).collect_vec(),
            _ => count.iter().collect(),
        })
    };
    scan.families.iter().filter_map(of_family).flatten().collect()
}
