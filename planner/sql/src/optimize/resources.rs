//! Rewrites that keep a plan within its limits on time and memory. Run them after the optimizer.

use std::sync::Arc;

use backsight_functions::builtin::opaque;
use backsight_runtime::RunMode;
use backsight_runtime::exec::Exec;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;

/// Makes each join's condition a point at which the query can be interrupted. A join whose condition rejects every pair
/// can run for hours without passing a batch on, or asking for one.
pub(super) fn interrupt_joins(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |mut plan: LogicalPlan| {
        if let LogicalPlan::Join(join) = &mut plan {
            join.filter = join.filter.take().map(|condition| opaque(condition, 0));
        }
        Ok(Transformed::yes(plan))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// A top-k sort keeps its rows in a heap, which cannot spill to disk. This replaces each one that `mode` does not allow
/// with a full sort, which can spill, followed by a limit.
pub(super) fn without_large_heaps(plan: Exec, mode: RunMode) -> Result<Exec> {
    let rewrite = |plan: Exec| {
        Ok(match (plan.downcast_ref::<SortExec>(), plan.fetch()) {
            (Some(top_k), Some(rows)) if !mode.allows_top_k(rows) => {
                let sort = SortExec::new(top_k.expr().clone(), Arc::clone(top_k.input()))
                    .with_preserve_partitioning(top_k.preserve_partitioning());
                Transformed::yes(Arc::new(LocalLimitExec::new(Arc::new(sort), rows)) as Exec)
            }
            _ => Transformed::no(plan),
        })
    };
    Ok(plan.transform_up(rewrite)?.data)
}
