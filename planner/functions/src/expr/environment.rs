//! What an expression in a plan may refer to: the columns of one row.

use backsight_runtime::{QueryError, Result, refuse};
use datafusion::common::{DFSchema, ExprSchema};
use datafusion::logical_expr::Expr;
use datafusion::prelude::{ident, lit};
use datafusion::sql::sqlparser::ast::{self, Ident};
use itertools::Itertools;

use crate::bind::{Environment, folded, function_name};
use crate::{Context, Typer};

pub(super) struct Row<'a> {
    pub columns: DFSchema,
    pub context: &'a Context,
}

impl Row<'_> {
    /// Resolves a dotted name. The first part is a column, and any others are fields of nested structs.
    fn column(&self, names: &[Ident]) -> Result<Expr> {
        let name = folded(&names[0]);
        if !self.columns.has_column_with_unqualified_name(&name) {
            let known = self.columns.fields().iter().map(|field| field.name()).join(", ");
            refuse!("there is no column `{}`; the columns are {known}", names.iter().map(folded).join("."));
        }
        let field = |value, field| Typer(&self.columns).call_by_name("get_field", vec![value, lit(folded(field))]);
        names[1..].iter().try_fold(ident(name), field)
    }
}

fn unrepeatable(function: &str) -> QueryError {
    QueryError::Invalid(format!("`{function}` would not give the same answer every time"))
}

impl Environment for Row<'_> {
    fn columns(&self) -> &dyn ExprSchema {
        &self.columns
    }

    fn context(&self) -> &Context {
        self.context
    }

    fn bind_own(&mut self, expr: &ast::Expr) -> Result<Option<Expr>> {
        let called = if let ast::Expr::Function(call) = expr { function_name(call) } else { String::new() };
        let is_subquery =
            matches!(expr, ast::Expr::Exists { .. } | ast::Expr::InSubquery { .. } | ast::Expr::Subquery(_));
        if is_subquery || called == "unnest" {
            refuse!("an expression gives one value for one row, so it holds no subquery or unnest");
        }
        if self.context.aggregate(&called).is_some() || self.context.window_function(&called).is_some() {
            refuse!("an expression sees one row; use an Aggregation to combine several");
        }
        match expr {
            ast::Expr::Identifier(name) => self.column(std::slice::from_ref(name)).map(Some),
            ast::Expr::CompoundIdentifier(names) => self.column(names).map(Some),
            _ => Ok(None),
        }
    }

    fn now(&mut self, function: &str) -> Result<i64> {
        Err(unrepeatable(function))
    }

    fn allow_unrepeatable(&mut self, function: &str) -> Result<()> {
        Err(unrepeatable(function))
    }
}
