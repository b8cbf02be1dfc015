//! Stops two of DataFusion's optimizer rules from changing the plans that they would get wrong, and lets every
//! rule be interrupted.

use std::sync::Arc;

use backsight_runtime::check_interrupt;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

pub(crate) fn mended(rule: Rule) -> Rule {
    Arc::new(Mended(rule))
}

#[derive(Debug)]
struct Mended(Rule);

impl OptimizerRule for Mended {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        check_interrupt()?;
        match self.name() {
            "push_down_filter" if filters_a_total(&plan) => Ok(Transformed::no(plan)),
            // This rule drops a grouping key that the other keys functionally determine. DataFusion still trusts such
            // dependencies after an outer join or `unnest` has broken them, so reject a rewrite that drops a key.
            "optimize_projections" => {
                let rewritten = self.0.rewrite(plan.clone(), config)?;
                Ok(if grouping_keys(&rewritten.data)? == grouping_keys(&plan)? {
                    rewritten
                } else {
                    Transformed::no(plan)
                })
            }
            _ => self.0.rewrite(plan, config),
        }
    }
}

/// Whether `plan` is a filter, or a chain of filters, over an aggregate with no `GROUP BY`. Such an aggregate outputs a
/// row even for empty input, so no condition may move below it.
fn filters_a_total(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Filter(filter) = plan else { return false };
    match &*filter.input {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        other => filters_a_total(other),
    }
}

fn grouping_keys(plan: &LogicalPlan) -> Result<usize> {
    let mut keys = 0;
    plan.apply(|node| {
        if let LogicalPlan::Aggregate(aggregate) = node {
            keys += aggregate.group_expr.len();
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(keys)
}
