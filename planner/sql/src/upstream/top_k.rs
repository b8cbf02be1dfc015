//! Keeps a sort with a limit, a *top-k*, from dropping rows of a union.
//!
//! A column that is constant in each branch of a union is left out of the sort's keys, since it cannot affect the order
//! within a partition. But the partitions of a top-k share a threshold, and discard rows that sort after it. With a key
//! missing, one branch's threshold discards rows of another branch that belong before it.

use std::sync::Arc;

use backsight_runtime::exec::{self, Exec};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::AcrossPartitions;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

/// Gives each such top-k all the keys of the merge above it. If there is no merge, it becomes a full sort and a limit.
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

/// Whether a column is constant in each partition, and may differ between them.
fn has_branch_constants(plan: &Exec) -> Result<bool> {
    let constants = plan.equivalence_properties().constants();
    Ok(constants.iter().any(|constant| constant.across_partitions == AcrossPartitions::Heterogeneous)
        && plan.exists(|below| Ok(matches!(below.name(), "UnionExec" | "InterleaveExec")))?)
}
