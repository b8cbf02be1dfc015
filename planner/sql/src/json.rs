//! Rewrites the results of JSON's `->` operator as text.
//!
//! `attrs->'name'` has a union type of all JSON's types. Few clients can read it, and it holds a number as a float.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use backsight_functions::expr::json::{cast_from_text, spelled};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, ExprSchema};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, cast};
use datafusion_functions_json::JSON_UNION_DATA_TYPE;

/// Makes each cast of a `->` read the value's own text.
pub(super) fn exact_casts(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |plan: LogicalPlan| {
        let names = NamePreserver::new(&plan);
        plan.map_expressions(|expr| Ok(Transformed::yes(names.save(&expr).restore(cast_from_text(expr)?))))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

/// Converts each result column of the JSON union type to JSON text.
pub(super) fn as_text(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_json = |field: &Field| *field.data_type() == *JSON_UNION_DATA_TYPE;
    if !plan.schema().fields().iter().any(|field| is_json(field)) {
        return Ok(plan);
    }
    let columns = plan.schema().columns();
    let fields = plan.schema().fields().clone();
    // If the projection holds the `->` itself, take the value's text as it is stored.
    let (values, input) = match plan {
        LogicalPlan::Projection(projection) => (projection.expr, projection.input),
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) if can_move_below(&plan) => {
            return plan.with_new_exprs(plan.expressions(), vec![as_text(plan.inputs()[0].clone())?]);
        }
        other => (columns.iter().cloned().map(Expr::Column).collect(), Arc::new(other)),
    };
    let json = backsight_store::Column::Attrs.field().metadata().clone();
    let column = |((value, column), field): ((Expr, Column), &Arc<Field>)| match is_json(field) {
        true => cast(spelled(value.unalias()), DataType::Utf8).alias_qualified_with_metadata(
            column.relation,
            column.name,
            Some((&json).into()),
        ),
        false => value,
    };
    Projection::try_new(values.into_iter().zip(columns).zip(&fields).map(column).collect(), input)
        .map(LogicalPlan::Projection)
}

/// Whether the conversion can move below a sort or a limit, which it can unless the operator itself reads a JSON
/// column.
fn can_move_below(plan: &LogicalPlan) -> bool {
    let is_json = |column: &Column| {
        plan.schema().field_from_column(column).is_ok_and(|field| *field.data_type() == *JSON_UNION_DATA_TYPE)
    };
    !plan.expressions().iter().flat_map(Expr::column_refs).any(is_json)
}
