//! Uses DataFusion's planner to translate one syntax node, such as `TRIM(… FROM …)` or a list.
//!
//! The node's operands are bound first, and DataFusion sees them only as the columns `$0`, `$1` and so on. The
//! expression that it returns is a *template*, in which those columns are then replaced by the bound operands.

use std::ops::ControlFlow;

use arrow::datatypes::Field;
use backsight_runtime::{QueryError, Result, refuse};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::Expr;
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, Ident, VisitMut, VisitorMut};
use itertools::Itertools;

use super::{Environment, bind, typer};

pub(super) fn bind_node(environment: &mut dyn Environment, expr: &ast::Expr) -> Result<Expr> {
    let mut node = expr.clone();
    let mut taker = OperandTaker { environment, operands: Vec::new(), is_root: true };
    if !matches!(node, ast::Expr::Interval(_))
        && let ControlFlow::Break(error) = node.visit(&mut taker)
    {
        return Err(error);
    }
    let OperandTaker { environment, operands, .. } = taker;
    let typer = typer(environment);
    let field = |(at, operand)| typer.type_of(operand).map(|data_type| Field::new(format!("${at}"), data_type, true));
    let fields: Vec<_> = operands.iter().enumerate().map(field).try_collect()?;
    let schema = DFSchema::from_unqualified_fields(fields.into(), <_>::default())?;
    let template = match SqlToRel::new(environment.context()).sql_to_expr(node, &schema, &mut PlannerContext::new()) {
        // DataFusion's message is a dump of the syntax tree.
        Err(DataFusionError::NotImplemented(_)) => refuse!("`{:.100}` is not supported", expr.to_string()),
        planned => planned?,
    };
    let fill = |part: Expr| {
        Ok(Transformed::yes(match part {
            Expr::Column(column) => operands[schema.index_of_column(&column)?].clone(),
            #[expect(deprecated, reason = "the planner still makes these")]
            Expr::Wildcard { .. } | Expr::GroupingSet(_) | Expr::Unnest(_) | Expr::Placeholder(_) => {
                refuse!("`{:.100}` cannot stand here", expr.to_string())
            }
            other => typer.node(other)?,
        }))
    };
    Ok(template.transform_up(fill)?.data)
}

/// Binds the operands of a node, and replaces each with a column name: `$0`, `$1` and so on.
struct OperandTaker<'a> {
    environment: &'a mut dyn Environment,
    operands: Vec<Expr>,
    is_root: bool,
}

impl VisitorMut for OperandTaker<'_> {
    type Break = QueryError;

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<QueryError> {
        let is_syntax = match &*expr {
            ast::Expr::Value(value) => !matches!(value.value, ast::Value::Placeholder(_)),
            other => matches!(other, ast::Expr::Named { .. }),
        };
        if std::mem::take(&mut self.is_root) || is_syntax {
            return ControlFlow::Continue(());
        }
        match bind(self.environment, expr) {
            Ok(operand) => {
                *expr = ast::Expr::Identifier(Ident::with_quote('"', format!("${}", self.operands.len())));
                self.operands.push(operand);
                ControlFlow::Continue(())
            }
            Err(error) => ControlFlow::Break(error),
        }
    }
}
