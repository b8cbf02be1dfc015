//! Keeps `LIMIT` and `OFFSET` from taking the wrong rows of a sort.

use std::sync::Arc;

use backsight_runtime::exec::{self, Exec};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Limit, LogicalPlan};
use datafusion::physical_expr::AcrossPartitions;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

/// Pushes each limit down through the projections that feed it. If a projection between a limit and its sort drops a
/// sort key, DataFusion wrongly removes the sort as unnecessary. Run this after the optimizer, which adds such
/// projections.
pub(crate) fn below_projections(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |plan: LogicalPlan| {
        let LogicalPlan::Limit(limit) = &plan else { return Ok(Transformed::no(plan)) };
        let LogicalPlan::Projection(projection) = &*limit.input else { return Ok(Transformed::no(plan)) };
        let mut projection = projection.clone();
        projection.input = Arc::new(LogicalPlan::Limit(Limit { input: projection.input, ..limit.clone() }));
        Ok(Transformed::yes(LogicalPlan::Projection(projection)))
    };
    Ok(plan.transform_down(rewrite)?.data)
}

/// Corrects each *top-k* (a sort with a limit) that reads a union.
///
/// DataFusion drops a sort key that is constant in each branch, since it cannot affect the order within a partition.
/// But the partitions share a threshold, the k-th row that one of them has found, and discard rows that sort after it.
/// With a key missing, one branch's threshold discards rows of another branch that belong before it.
///
/// So this gives such a top-k all the keys of the merge above it. With no merge, it becomes a full sort and a limit.
pub(crate) fn with_all_keys(plan: Exec) -> Result<Exec> {
    let rewrite = |parent: Exec| {
        let merge_keys = parent.downcast_ref::<SortPreservingMergeExec>().map(|merge| merge.expr().clone());
        parent.map_children(|child| {
            let (Some(sort), Some(rows)) = (child.downcast_ref::<SortExec>(), child.fetch()) else {
                return Ok(Transformed::no(child));
            };
            if exec::partitions(&child) == 1 || !has_branch_constants(sort.input())? {
                return Ok(Transformed::no(child));
            }
            let sort_by = |keys| SortExec::new(keys, Arc::clone(sort.input())).with_preserve_partitioning(true);
            Ok(Transformed::yes(match merge_keys.clone() {
                Some(keys) => Arc::new(sort_by(keys).with_fetch(Some(rows))) as Exec,
                None => Arc::new(LocalLimitExec::new(Arc::new(sort_by(sort.expr().clone())), rows)),
            }))
        })
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Whether the plan reads a union, and has a column that is constant within each partition but may differ between
/// partitions.
fn has_branch_constants(plan: &Exec) -> Result<bool> {
    let constants = plan.equivalence_properties().constants();
    Ok(constants.iter().any(|constant| constant.across_partitions == AcrossPartitions::Heterogeneous)
        && plan.exists(|below| Ok(matches!(below.name(), "UnionExec" | "InterleaveExec")))?)
}
