//! Casts values that are compared or combined to a type that holds them all, where DataFusion's choice would not.
//!
//! DataFusion would cast a float to a decimal of 15 places, keep two decimals within 38 digits, and cast every time to
//! nanoseconds, which end in 2262. This pass runs before DataFusion's type coercion, and leaves it nothing to choose.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Projection, Union, Values, cast, lit};
use itertools::Itertools;

use crate::builtin::Digits;

/// Applies [`unify`] throughout a plan, and to the columns of its unions, `VALUES` and join keys.
pub fn unify_plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |plan: LogicalPlan| {
        let schema = merge_schema(&plan.inputs());
        let names = NamePreserver::new(&plan);
        let plan =
            plan.map_expressions(|expr| Ok(Transformed::yes(names.save(&expr).restore(unify(expr, &schema)?))))?.data;
        Ok(Transformed::yes(match plan {
            LogicalPlan::Union(union) => unify_union(union)?,
            LogicalPlan::Values(values) => unify_values(values)?,
            LogicalPlan::Join(mut join) => {
                join.on.iter_mut().for_each(|(left, right)| unify_operands(vec![left, right], &schema));
                LogicalPlan::Join(join).recompute_schema()?
            }
            other => other.recompute_schema()?,
        }))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

/// Makes a column of `VALUES` a float if any cell is one. DataFusion has already cast such a column to a decimal of 15
/// places, which is how the column is recognised.
fn unify_values(Values { schema, mut values }: Values) -> Result<LogicalPlan> {
    let original = |cell: &Expr| match cell.clone().unalias() {
        Expr::Cast(cast) => *cast.expr,
        other => other,
    };
    let is_float = |cell: &Expr| original(cell).get_type(&DFSchema::empty()).is_ok_and(|given| given.is_floating());
    let mut fields = schema.fields().to_vec();
    for (at, field) in fields.iter_mut().enumerate() {
        if matches!(field.data_type(), DataType::Decimal128(_, 15)) && values.iter().any(|row| is_float(&row[at])) {
            Arc::make_mut(field).set_data_type(DataType::Float64);
            for row in &mut values {
                row[at] = original(&row[at]);
                convert(&mut row[at], &DataType::Float64);
            }
        }
    }
    let schema = Arc::new(DFSchema::from_unqualified_fields(fields.into(), schema.metadata().clone())?);
    Ok(LogicalPlan::Values(Values { schema, values }))
}

fn unify_union(union: Union) -> Result<LogicalPlan> {
    let type_at = |input: &Arc<LogicalPlan>, at: usize| input.schema().field(at).data_type().clone();
    let common = |at| common_number(&union.inputs.iter().map(|input| type_at(input, at)).collect_vec());
    let types = (0..union.schema.fields().len()).map(common).collect_vec();
    if types.iter().all(Option::is_none) {
        return LogicalPlan::Union(union).recompute_schema();
    }
    let convert = |input: &Arc<LogicalPlan>| {
        let columns = input.schema().columns().into_iter().zip(&types).map(|(column, common)| match common {
            Some(common) => {
                cast(Expr::Column(column.clone()), common.clone()).alias_qualified(column.relation, column.name)
            }
            None => Expr::Column(column),
        });
        Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::clone(input))?)))
    };
    Union::try_new_with_loose_types(union.inputs.iter().map(convert).collect::<Result<_>>()?).map(LogicalPlan::Union)
}

/// Casts the values that an expression compares or chooses between to their common type.
pub fn unify(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let rewrite = |mut expr: Expr| {
        match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
                unify_operands(vec![left, right], schema)
            }
            Expr::Between(between) => {
                unify_operands(vec![&mut between.expr, &mut between.low, &mut between.high], schema)
            }
            Expr::InList(list) => unify_operands([&mut *list.expr].into_iter().chain(&mut list.list).collect(), schema),
            Expr::InSubquery(test) if test.subquery.subquery.schema().fields().len() == 1 => {
                let rows = Arc::clone(&test.subquery.subquery);
                let types =
                    [test.expr.get_type(schema).unwrap_or(DataType::Null), rows.schema().field(0).data_type().clone()];
                if let Some(common) = common_number(&types) {
                    convert(&mut test.expr, &common);
                    let value = cast(Expr::Column(rows.schema().qualified_field(0).into()), common);
                    test.subquery.subquery = Arc::new(LogicalPlan::Projection(Projection::try_new(vec![value], rows)?));
                }
            }
            Expr::Case(case) => {
                let (whens, thens): (Vec<_>, Vec<_>) =
                    case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
                unify_operands(case.expr.as_deref_mut().into_iter().chain(whens).collect(), schema);
                unify_operands(case.else_expr.as_deref_mut().into_iter().chain(thens).collect(), schema);
            }
            Expr::ScalarFunction(call) => match (call.func.name(), &mut call.args[..]) {
                ("coalesce" | "nvl" | "nullif" | "greatest" | "least" | "make_array", values) => {
                    unify_operands(values.iter_mut().collect(), schema)
                }
                // DataFusion would round an integer by way of a float, and lose digits.
                ("floor" | "ceil" | "trunc", [value])
                    if value.get_type(schema).is_ok_and(|given| given.is_integer()) =>
                {
                    return Ok(Transformed::yes(value.clone()));
                }
                ("floor" | "ceil", [value]) => widen(value, schema, Digits { precision: 1, scale: 0 }),
                ("to_char", [_, Expr::Literal(pattern, _)])
                    if pattern.try_as_str().flatten().is_some_and(|text| !text.contains('%')) =>
                {
                    return plan_err!("to_char takes a pattern like '%Y-%m-%d %H:%M:%S', not '{pattern}'");
                }
                _ => {}
            },
            // The midpoint of two values needs one more decimal place.
            Expr::AggregateFunction(call) if call.func.name() == "median" => {
                call.params.args.iter_mut().for_each(|value| widen(value, schema, Digits { precision: 1, scale: 1 }));
            }
            Expr::WindowFunction(call) if call.fun.name() == "median" => {
                call.params.args.iter_mut().for_each(|value| widen(value, schema, Digits { precision: 1, scale: 1 }));
            }
            _ => {}
        }
        Ok(Transformed::yes(expr))
    };
    Ok(expr.transform_up(rewrite)?.data)
}

fn widen(value: &mut Expr, schema: &DFSchema, by: Digits) {
    if let Some(digits) = value.get_type(schema).ok().as_ref().and_then(Digits::of_decimal) {
        convert(
            value,
            &Digits { precision: digits.precision + by.precision, scale: digits.scale + by.scale }.data_type(),
        );
    }
}

/// Casts numbers to their common type, or time literals to the unit of the column that they are used with.
fn unify_operands(values: Vec<&mut Expr>, schema: &DFSchema) {
    // An expression that cannot be typed is left for DataFusion's coercion to refuse.
    let types = values.iter().map(|value| value.get_type(schema).unwrap_or(DataType::Null)).collect_vec();
    let coarse_time = values.iter().zip(&types).find(|(value, given)| {
        matches!(given, DataType::Timestamp(unit, _) if *unit != TimeUnit::Nanosecond) && value.any_column_refs()
    });
    if let Some(common) = common_number(&types) {
        values
            .into_iter()
            .zip(&types)
            .filter(|(_, given)| **given != common)
            .for_each(|(value, _)| convert(value, &common));
    } else if let Some((_, time)) = coarse_time {
        values.into_iter().for_each(|value| *value = as_time(value, time).map_or_else(|| value.clone(), lit));
    }
}

fn common_number(types: &[DataType]) -> Option<DataType> {
    let decimals = types.iter().filter_map(Digits::of_decimal).collect_vec();
    let scale = decimals.iter().map(|digits| digits.scale).max()?;
    if types.iter().any(DataType::is_floating) {
        return Some(DataType::Float64);
    }
    let whole = decimals.iter().map(|digits| digits.precision - digits.scale).max()?;
    Some(Digits { precision: whole + scale, scale }.data_type())
        .filter(|common| matches!(common, DataType::Decimal256(..)))
}

fn convert(value: &mut Expr, to: &DataType) {
    // Parse a decimal literal from its digits, which gives the nearest float.
    let float = value.as_literal().filter(|_| *to == DataType::Float64).and_then(|literal| match literal {
        ScalarValue::Decimal128(Some(unscaled), _, scale) => format!("{unscaled}e{}", -scale).parse::<f64>().ok(),
        _ => None,
    });
    *value = float.map_or_else(|| cast(value.clone(), to.clone()), lit);
}

/// Converts a date or time literal to the type `time`, if that loses nothing.
fn as_time(value: &Expr, time: &DataType) -> Option<ScalarValue> {
    let (text, via) = match value {
        Expr::Cast(cast) => (cast.expr.as_literal()?, cast.field.data_type()),
        other => (other.as_literal()?, time),
    };
    let (DataType::Timestamp(_, zone), true) = (time, text.data_type().is_string()) else { return None };
    let converted = match via {
        DataType::Date32 => return text.cast_to(via).and_then(|date| date.cast_to(time)).ok(),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => text.cast_to(time).ok()?,
        _ if via == time => text.cast_to(time).ok()?,
        _ => return None,
    };
    let finest = DataType::Timestamp(TimeUnit::Nanosecond, zone.clone());
    let is_utc = zone.as_deref().is_none_or(|zone| ["UTC", "+00:00"].contains(&zone));
    (is_utc && text.cast_to(&finest).ok() == converted.cast_to(&finest).ok()).then_some(converted)
}
