//! The natural order of aggregates and `DISTINCT ON`. Groups are ordered by their keys, and the rows within a group
//! keep the input's order.

use datafusion::error::Result;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::{Aggregate, DistinctOn, Expr, Filter, LogicalPlan, SortExpr, lit};
use itertools::Itertools;

use super::{Ordered, Orderer, ascending, columns_of};
use crate::exactness::comparable;

/// Whether an aggregate's result depends on the order of its rows.
pub(super) fn is_order_sensitive(function: &str) -> bool {
    matches!(function, "first_value" | "last_value" | "nth_value" | "any_value" | "array_agg" | "string_agg")
}

impl Orderer {
    pub(super) fn aggregate(&mut self, aggregate: Aggregate, is_needed: bool) -> Result<Ordered> {
        let is_sensitive = |expr: &Expr| match expr.clone().unalias() {
            Expr::AggregateFunction(call) => is_order_sensitive(call.func.name()),
            _ => false,
        };
        let input = self.visit(&aggregate.input, aggregate.aggr_expr.iter().any(is_sensitive))?;
        let ties = input.sort_keys()?;
        let groups = aggregate.group_expr_len()?;
        let settle = |expr: Expr| match expr.clone().unalias() {
            Expr::AggregateFunction(mut call) if is_order_sensitive(call.func.name()) => {
                if call.func.name() == "any_value" {
                    (call.func, call.params.null_treatment) = (first_value_udaf(), Some(NullTreatment::IgnoreNulls));
                }
                match (call.params.distinct, call.params.order_by.is_empty()) {
                    (true, true) => call.params.order_by = ascending(call.params.args.first().cloned()),
                    (true, false) => {}
                    (false, _) => call.params.order_by.extend(ties.iter().cloned()),
                }
                Expr::AggregateFunction(call).alias(expr.schema_name().to_string())
            }
            _ => expr,
        };
        let calls = aggregate.aggr_expr.into_iter().map(settle).collect();
        let plan = LogicalPlan::Aggregate(Aggregate::try_new(input.plan.into(), aggregate.group_expr, calls)?);
        let sorts = ascending(columns_of(plan.schema()).into_iter().take(if is_needed { groups } else { 0 }));
        self.lead_with(Ordered { plan, keys: Vec::new() }, sorts)
    }

    /// Keeps the first row of each group by its `ORDER BY`, and then by the input's order.
    pub(super) fn distinct_on(&mut self, distinct: DistinctOn, is_needed: bool) -> Result<Ordered> {
        let input = self.visit(&distinct.input, true)?;
        let key = |expr: Expr| comparable(expr, distinct.input.schema());
        let groups = distinct.on_expr.into_iter().map(key).collect_vec();
        let given = distinct
            .sort_expr
            .into_iter()
            .flatten()
            .map(|sort| SortExpr { expr: key(sort.expr), ..sort })
            .collect_vec();
        let numbered = self.numbered(input, groups.clone(), given.clone())?;
        let is_first = numbered.key_columns()?.swap_remove(0).eq(lit(1_u64));
        let firsts =
            Ordered { plan: LogicalPlan::Filter(Filter::try_new(is_first, numbered.plan.into())?), keys: Vec::new() };
        let firsts =
            self.lead_with(firsts, if is_needed { [given, ascending(groups)].concat() } else { Vec::new() })?;
        let exprs = [distinct.select_expr, firsts.key_columns()?].concat();
        firsts.project(exprs)
    }
}
