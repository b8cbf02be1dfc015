//! The DataFusion session that SQL statements and plans' expressions share: functions, optimizer rules and options.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, DFSchemaRef, plan_err};
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::builtin::{self, exact_arithmetic};

/// The one catalog.
pub const CATALOG: &str = "backsight";

/// The schema of every table.
pub const PUBLIC: &str = "public";

/// Built on first use. That takes about a millisecond, which a plan that names only plain columns never pays.
static BASE: LazyLock<backsight_runtime::Result<SessionState>> = LazyLock::new(|| {
    let guard = |rule: Arc<dyn OptimizerRule + Send + Sync>| -> Arc<dyn OptimizerRule + Send + Sync> {
        match rule.name() {
            "single_distinct_aggregation_to_group_by" => Arc::new(SkipRuleIf(has_plain_sum, rule)),
            "push_down_filter" => Arc::new(SkipRuleIf(filters_a_total, rule)),
            _ => rule,
        }
    };
    let rules = Optimizer::new().rules.into_iter().map(guard).collect();
    let mut builder =
        SessionStateBuilder::new().with_config(config()).with_default_features().with_optimizer_rules(rules);
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(ExactArithmetic));
    let mut state = builder.build();
    datafusion_functions_json::register_all(&mut state)?;
    builtin::register(&mut state)?;
    Ok(state)
});

/// The session that every statement and every expression starts from.
pub fn base() -> backsight_runtime::Result<&'static SessionState> {
    BASE.as_ref().map_err(Clone::clone)
}

/// Adds every function to a session. A session that runs stages looks their functions up by name.
pub fn with_functions(builder: SessionStateBuilder) -> backsight_runtime::Result<SessionStateBuilder> {
    fn each<F>(by_name: &HashMap<String, Arc<F>>, name: impl Fn(&F) -> &str) -> Vec<Arc<F>> {
        by_name
            .iter()
            .filter(|(key, function)| *key == name(function))
            .map(|(_, function)| Arc::clone(function))
            .collect()
    }

    let base = base()?;
    Ok(builder
        .with_scalar_functions(each(base.scalar_functions(), |function| function.name()))
        .with_higher_order_functions(each(base.higher_order_functions(), |function| function.name()))
        .with_aggregate_functions(each(base.aggregate_functions(), |function| function.name()))
        .with_window_functions(each(base.window_functions(), |function| function.name())))
}

fn config() -> SessionConfig {
    let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    let options = config.options_mut();
    (options.catalog.default_catalog, options.catalog.default_schema) = (CATALOG.to_owned(), PUBLIC.to_owned());
    options.execution.time_zone = Some("UTC".to_owned());
    options.sql_parser.parse_float_as_decimal = true;
    options.sql_parser.map_string_types_to_utf8view = false;
    options.sql_parser.collect_spans = true;
    // Nulls are least, as in plans and indexes, so that an index can serve a plain ORDER BY.
    options.sql_parser.default_null_ordering = "nulls_min".to_owned();
    // Keep a subquery's ORDER BY, because it sets the subquery's natural order.
    options.sql_parser.enable_subquery_sort_elimination = false;
    // A plan is split into stages only if it has several partitions.
    options.execution.target_partitions = options.execution.target_partitions.max(2);
    // Which rows a dynamic filter skips depends on timing. So would whether a bad row fails the query.
    let optimizer = &mut options.optimizer;
    optimizer.enable_dynamic_filter_pushdown = false;
    optimizer.enable_topk_dynamic_filter_pushdown = false;
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    // A join can be sent to other nodes, and a subquery that runs on its own cannot.
    optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    config
}

/// Coerces an expression's types and computes what is constant in it.
pub fn simplify(expr: Expr, schema: &DFSchemaRef) -> Result<Expr> {
    let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_schema(Arc::clone(schema)).build());
    simplifier.simplify(simplifier.coerce(expr, schema)?)
}

/// Swaps in exact arithmetic while the SQL is being planned, so that enclosing expressions see the right types.
#[derive(Debug)]
struct ExactArithmetic;

impl ExprPlanner for ExactArithmetic {
    fn plan_binary_op(&self, expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let operator = match expr.op {
            BinaryOperator::Plus => Operator::Plus,
            BinaryOperator::Minus => Operator::Minus,
            BinaryOperator::Multiply => Operator::Multiply,
            BinaryOperator::Divide => Operator::Divide,
            _ => return Ok(PlannerResult::Original(expr)),
        };
        if nested_calls(&expr.left).max(nested_calls(&expr.right)) >= MAX_NESTED_CALLS {
            return plan_err!("arithmetic may nest {MAX_NESTED_CALLS} deep; group a long sum with parentheses");
        }
        let types = expr.left.get_type(schema).ok().zip(expr.right.get_type(schema).ok());
        let exact =
            types.and_then(|(left, right)| exact_arithmetic((&expr.left, &left), operator, (&expr.right, &right)));
        Ok(exact.map_or(PlannerResult::Original(expr), PlannerResult::Planned))
    }
}

/// DataFusion types and names a call by visiting every call inside it, so planning time is cubic in the depth.
const MAX_NESTED_CALLS: usize = 128;

fn nested_calls(expr: &Expr) -> usize {
    let Expr::ScalarFunction(call) = expr else { return 0 };
    1 + call.args.iter().map(nested_calls).max().unwrap_or(0)
}

/// DataFusion splits `count(DISTINCT a), sum(x)` into two groupings, and a sum of rounded sums is not the exact one.
fn has_plain_sum(plan: &LogicalPlan) -> bool {
    let is_sum = |expr: &Expr| match expr {
        Expr::AggregateFunction(call) => call.func.name() == "sum" && !call.params.distinct,
        _ => false,
    };
    matches!(plan, LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().any(is_sum))
}

/// DataFusion pushes a constant condition below any aggregate. That is wrong for a grand total, which gives one row
/// even from no input.
fn filters_a_total(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Filter(filter) = plan else { return false };
    match &*filter.input {
        LogicalPlan::Aggregate(aggregate) => matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)]),
        other => filters_a_total(other),
    }
}

/// Wraps an optimizer rule, and skips it for the plans that it would get wrong.
#[derive(Debug)]
struct SkipRuleIf(fn(&LogicalPlan) -> bool, Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for SkipRuleIf {
    fn name(&self) -> &str {
        self.1.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.1.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if (self.0)(&plan) { Ok(Transformed::no(plan)) } else { self.1.rewrite(plan, config) }
    }
}
