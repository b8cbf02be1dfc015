//! Rewrites a typed plan so that each expression has the same value however the rows are split into batches, partitions
//! and nodes.
//!
//! It swaps in checked arithmetic, makes floats canonical where they are compared, and refuses functions that are not
//! repeatable.

use std::sync::Arc;

use arrow::datatypes::DataType;
use backsight_functions::builtin::{Aggregate, Digits, canonical_value, exact_arithmetic};
use backsight_functions::expr::unrepeatable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Between, Cast, InList, TryCast};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprSchemable, JoinConstraint, LogicalPlan, Operator, Projection, Subquery,
    WindowFrame, WindowFrameBound, lit,
};
use itertools::Itertools;

use super::guards::{can_fail, guard_or, is_compound, only_if};

/// The furthest that a window frame may reach ahead. DataFusion adds the offset to a row's number with no overflow
/// check.
const MAX_FRAME_ROWS: u64 = i64::MAX as u64;

pub(super) fn make_exact(plan: LogicalPlan, is_repeatable: bool) -> Result<LogicalPlan> {
    let rewrite = |plan: LogicalPlan| {
        let schema = merge_schema(&plan.inputs());
        let names = NamePreserver::new(&plan);
        let is_sort = matches!(plan, LogicalPlan::Sort(_));
        let groups =
            if let LogicalPlan::Aggregate(aggregate) = &plan { aggregate.group_expr.clone() } else { Vec::new() };
        let plan = plan.map_expressions(|expr| {
            let name = names.save(&expr);
            let is_key = is_sort || groups.contains(&expr);
            let rewritten = expr.transform_up(|expr| match unrepeatable(&expr).filter(|_| is_repeatable) {
                Some(name) => plan_err!(
                    "{name}() would not give the same answer every time; \
                     pass --unordered, or the header `backsight-unordered: true`, to allow it"
                ),
                None => exact(expr, &schema).map(Transformed::yes),
            });
            let key = if is_sort { ordered } else { comparable };
            Ok(Transformed::yes(name.restore(if is_key { key(rewritten?.data, &schema) } else { rewritten?.data })))
        });
        Ok(Transformed::yes(match plan?.data {
            LogicalPlan::Join(mut join) if join.on.iter().any(|(left, _)| is_float(left, &schema)) => {
                join.on = join
                    .on
                    .into_iter()
                    .map(|(left, right)| (comparable(left, &schema), comparable(right, &schema)))
                    .collect();
                join.join_constraint = JoinConstraint::On;
                LogicalPlan::Join(join).recompute_schema()?
            }
            LogicalPlan::Distinct(Distinct::All(input)) => {
                LogicalPlan::Distinct(Distinct::All(with_canonical(input, |_| true)?))
            }
            LogicalPlan::Aggregate(mut aggregate) if matches!(groups.first(), Some(Expr::GroupingSet(_))) => {
                let keys = groups.iter().flat_map(Expr::column_refs).collect_vec();
                aggregate.input = with_canonical(aggregate.input, |column| keys.contains(&column))?;
                LogicalPlan::Aggregate(aggregate).recompute_schema()?
            }
            other => other.recompute_schema()?,
        }))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

fn is_float(expr: &Expr, schema: &DFSchema) -> bool {
    !matches!(expr, Expr::GroupingSet(_)) && expr.get_type(schema).is_ok_and(|data_type| data_type.is_floating())
}

/// Makes a float canonical, so that equal values are identical.
pub(super) fn comparable(expr: Expr, schema: &DFSchema) -> Expr {
    if is_float(&expr, schema) { canonical_value(expr.unalias()) } else { expr }
}

/// Like [`comparable`], but also for intervals. That changes an interval's fields, so use the result only to compare.
fn ordered(expr: Expr, schema: &DFSchema) -> Expr {
    let is_interval = expr.get_type(schema).is_ok_and(|data_type| matches!(data_type, DataType::Interval(_)));
    if is_interval { canonical_value(expr) } else { comparable(expr, schema) }
}

/// Whether a cast can give the same result for different values, or null for some.
fn is_lossy(from: &DataType, to: &DataType, may_give_null: bool) -> bool {
    match (from, to, Digits::of(from).zip(Digits::of(to))) {
        (DataType::Timestamp(from, _), DataType::Timestamp(to, _), _) => to < from,
        (.., Some((from, to))) => may_give_null || to.scale < from.scale,
        _ => false,
    }
}

/// Refuses a correlated subquery with an ungrouped aggregate. Such an aggregate gives a row even from no input, and
/// DataFusion loses that row when it turns the subquery into a join.
fn check_joinable(subquery: &Subquery) -> Result<()> {
    let is_total = |plan: &LogicalPlan| match plan {
        LogicalPlan::Aggregate(total) => total.group_expr.is_empty() && !total.input.all_out_ref_exprs().is_empty(),
        _ => false,
    };
    if subquery.subquery.exists(|plan| Ok(is_total(plan)))? {
        return plan_err!("a correlated EXISTS or IN over an aggregate needs a GROUP BY; or compare a scalar subquery");
    }
    Ok(())
}

fn check_frame(frame: &WindowFrame) -> Result<()> {
    let is_too_far = |bound: &WindowFrameBound| match bound {
        WindowFrameBound::Following(ScalarValue::UInt64(Some(rows))) => *rows > MAX_FRAME_ROWS,
        _ => false,
    };
    if is_too_far(&frame.start_bound) || is_too_far(&frame.end_bound) {
        return plan_err!("a frame may reach {MAX_FRAME_ROWS} rows ahead; write UNBOUNDED FOLLOWING");
    }
    Ok(())
}

fn with_canonical(input: Arc<LogicalPlan>, is_key: impl Fn(&Column) -> bool) -> Result<Arc<LogicalPlan>> {
    let columns = input.schema().columns();
    let changes = |column: &Column| is_key(column) && is_float(&Expr::Column(column.clone()), input.schema());
    if !columns.iter().any(changes) {
        return Ok(input);
    }
    let canonical = |column: &Column| match Expr::Column(column.clone()) {
        value if changes(column) => canonical_value(value).alias_qualified(column.relation.clone(), &column.name),
        value => value,
    };
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(
        columns.iter().map(canonical).collect(),
        Arc::clone(&input),
    )?)))
}

fn exact(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let key = |expr: Expr| comparable(expr, schema);
    let boxed = |expr: Box<Expr>| Box::new(ordered(*expr, schema));
    Ok(match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_numerical_operators() => {
            // Most exact operators were swapped in while the SQL was planned. The rest had no types until coercion.
            let exact = exact_arithmetic((&left, &left.get_type(schema)?), op, (&right, &right.get_type(schema)?));
            exact.unwrap_or(Expr::BinaryExpr(BinaryExpr { left, op, right }))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right })
            if can_fail(&right, schema)? && !is_compound(&right)? =>
        {
            guard_or(*left, *right)
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
            Expr::BinaryExpr(BinaryExpr { left: boxed(left), op, right: boxed(right) })
        }
        Expr::Between(Between { expr, negated, low, high }) => {
            Expr::Between(Between { expr: boxed(expr), negated, low: boxed(low), high: boxed(high) })
        }
        Expr::InList(InList { expr, list, negated }) => Expr::InList(InList {
            expr: boxed(expr),
            list: list.into_iter().map(|item| ordered(item, schema)).collect(),
            negated,
        }),
        Expr::Exists(test) => check_joinable(&test.subquery).map(|()| Expr::Exists(test))?,
        Expr::InSubquery(mut test) => {
            check_joinable(&test.subquery)?;
            (*test.expr, test.subquery.subquery) =
                (key(*test.expr.clone()), with_canonical(test.subquery.subquery, |_| true)?);
            Expr::InSubquery(test)
        }
        Expr::ScalarFunction(mut call) if ["nullif", "greatest", "least"].contains(&call.name()) => {
            call.args = call.args.into_iter().map(key).collect();
            Expr::ScalarFunction(call)
        }
        // Hide a lossy cast from the optimizer. In `CAST(x AS t) = 1`, it would cast the 1 instead of `x`.
        Expr::Cast(Cast { expr: ref value, ref field }) | Expr::TryCast(TryCast { expr: ref value, ref field })
            if value.any_column_refs()
                && is_lossy(&value.get_type(schema)?, field.data_type(), matches!(expr, Expr::TryCast(_))) =>
        {
            canonical_value(expr)
        }
        // Fold the cast of an integer literal. Coercion casts the 2 of `round(x, 2)`, but the result's type is right
        // only if the 2 is a literal.
        Expr::Cast(cast) if cast.field.data_type().is_integer() => match cast.expr.as_literal() {
            Some(value @ ScalarValue::Int64(_)) => value.cast_to(cast.field.data_type()).map_or(Expr::Cast(cast), lit),
            _ => Expr::Cast(cast),
        },
        Expr::Negative(value) if value.get_type(schema)?.is_integer() => {
            let data_type = value.get_type(schema)?;
            let zero = lit(ScalarValue::new_zero(&data_type)?);
            exact_arithmetic((&zero, &data_type), Operator::Minus, (&value, &data_type))
                .unwrap_or(Expr::Negative(value))
        }
        Expr::AggregateFunction(mut call) => {
            for argument in &mut call.params.args {
                if let Some(filter) =
                    call.params.filter.as_deref().filter(|_| can_fail(argument, schema).unwrap_or(false))
                {
                    *argument = only_if(filter.clone(), argument.clone());
                }
            }
            let of_floats = call.params.args.first().is_some_and(|argument| is_float(argument, schema));
            match call.func.name() {
                "min" if of_floats => call.func = Aggregate::FloatMin.function(),
                "max" if of_floats => call.func = Aggregate::FloatMax.function(),
                name if call.params.distinct || ranks_values(name) => {
                    call.params.args.iter_mut().take(1).for_each(|value| *value = key(value.clone()))
                }
                _ => {}
            }
            call.params.order_by.iter_mut().for_each(|sort| sort.expr = key(sort.expr.clone()));
            Expr::AggregateFunction(call)
        }
        Expr::WindowFunction(mut call) => {
            check_frame(&call.params.window_frame)?;
            let compares = usize::from(call.params.distinct || ranks_values(call.fun.name()));
            let sorts = call.params.order_by.iter_mut().map(|sort| &mut sort.expr);
            let values = call.params.args.iter_mut().take(compares);
            call.params.partition_by.iter_mut().chain(sorts).chain(values).for_each(|expr| *expr = key(expr.clone()));
            Expr::WindowFunction(call)
        }
        other => other,
    })
}

fn ranks_values(function: &str) -> bool {
    matches!(function, "min" | "max" | "median" | "percentile_cont" | "approx_distinct")
}
