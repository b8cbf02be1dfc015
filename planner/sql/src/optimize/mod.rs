//! Optimizes a logical plan, and makes the physical plan that one node would run.
//!
//! DataFusion has about forty rules. Only those listed here run, and each has been checked with the generated queries
//! of `tests/oracle`. Run those tests for a long time before adding a rule.

mod first_rows;
mod guards;
mod resources;

use std::sync::Arc;

use backsight_runtime::exec::Exec;
use backsight_runtime::{QueryError, Result, RunMode, error_texts};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use crate::asof::AsOfPlanner;
use crate::upstream::{constants, join_keys, limits, rules};

/// The rules without which a plan cannot run, or would compute a join as a cross product. They run even with
/// `--without rewrites`.
const ESSENTIAL: [&str; 6] = [
    "eliminate_cross_join",
    "OutputRequirements",
    "join_selection",
    "EnsureRequirements",
    "EnsureCooperative",
    "SanityCheckPlan",
];

const CLEARED: [&str; 13] = [
    "optimize_unions",
    "extract_equijoin_predicate",
    "eliminate_filter",
    "eliminate_outer_join",
    "push_down_limit",
    "push_down_filter",
    "common_sub_expression_eliminate",
    "optimize_projections",
    "aggregate_statistics",
    "CombinePartialFinalAggregate",
    "ProjectionPushdown",
    "LimitPushdown",
    "PushdownSort",
];

/// How a statement is optimized.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Optimization {
    /// Whether the optional rules and rewrites run. If false, only the essential rules run.
    pub has_rewrites: bool,
    /// Whether every sort is by a total order.
    pub is_natural: bool,
    pub mode: RunMode,
}

impl Optimization {
    fn runs(self, rule: &str) -> bool {
        // This rule narrows the inputs of a sort-merge join, but does not renumber the columns in the join's condition.
        let is_unsound = rule == "ProjectionPushdown" && self.mode.is_out_of_core;
        ESSENTIAL.contains(&rule) || (self.has_rewrites && CLEARED.contains(&rule) && !is_unsound)
    }

    /// The rules for the session that is given to [`physical`](Self::physical).
    pub(crate) fn physical_rules(self) -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
        PhysicalOptimizer::new().rules.into_iter().filter(|rule| self.runs(rule.name())).collect()
    }

    pub(crate) fn logical(self, plan: &LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
        let rules = Optimizer::new().rules.into_iter().filter(|rule| self.runs(rule.name())).map(rules::mended);
        let mut plan =
            Optimizer::with_rules(rules.collect()).optimize(plan.clone(), state, |_, _| {}).map_err(own_fault)?;
        if self.has_rewrites && self.is_natural {
            plan = first_rows::limit_joins(plan).map_err(own_fault)?;
        }
        if self.has_rewrites {
            plan = join_keys::without_repeats(plan).map_err(own_fault)?;
        }
        if self.mode.is_out_of_core {
            plan = join_keys::for_sort_merge(plan).map_err(own_fault)?;
        }
        guards::guard(plan)
            .and_then(resources::interrupt_joins)
            .and_then(join_keys::name_apart)
            .and_then(limits::below_projections)
            .map_err(own_fault)
    }

    pub(crate) async fn physical(self, plan: &LogicalPlan, state: &SessionState) -> Result<Exec> {
        let optimized = self.logical(plan, state)?;
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(AsOfPlanner)]);
        let lower = async |pins_sorts| {
            planner.create_physical_plan(&constants::hide_constants(optimized.clone(), pins_sorts)?, state).await
        };
        let planned = match lower(false).await {
            Err(error) if error_texts::is_unmet_order(&error) => lower(true).await,
            planned => planned,
        };
        planned
            .and_then(limits::with_all_keys)
            .and_then(|plan| resources::without_large_heaps(plan, self.mode))
            .map_err(own_fault)
    }
}

/// Converts a planning error. Binding has already caught the user's mistakes in names and types, so any such error at
/// this stage is reported as an internal error.
pub(crate) fn own_fault(error: DataFusionError) -> QueryError {
    let is_own = matches!(error.find_root(), DataFusionError::Internal(_) | DataFusionError::SchemaError(..))
        || error_texts::is_unmet_order(&error);
    match error.into() {
        QueryError::Invalid(problem) if is_own => QueryError::Internal(format!("the planner failed: {problem}")),
        other => other,
    }
}

#[test]
fn every_listed_rule_is_one_that_datafusion_has() {
    let logical = Optimizer::new().rules.into_iter().map(|rule| rule.name().to_owned());
    let known: Vec<_> =
        logical.chain(PhysicalOptimizer::new().rules.iter().map(|rule| rule.name().to_owned())).collect();
    for rule in ESSENTIAL.into_iter().chain(CLEARED) {
        assert!(known.iter().any(|known| known == rule), "{rule}");
    }
}
