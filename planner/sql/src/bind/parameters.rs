//! Parameters: `?` or `$1`.
//!
//! A statement is bound again for each row of values, and each parameter is then a constant. To *describe* a statement,
//! which reports its types without running it, it is bound without values. Each parameter is then a null whose type is
//! inferred from its context.

use arrow::datatypes::DataType;
use backsight_functions::bind::plain_operator;
use backsight_functions::typing::null_of;
use backsight_runtime::Result;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast;

use super::Binder;

#[derive(Debug)]
pub(crate) struct Parameters {
    /// Absent while the statement is only being described.
    values: Option<Vec<ScalarValue>>,
    /// The type of each parameter, if its value or its context gives one.
    pub types: Vec<Option<DataType>>,
    /// The type to assume for a parameter whose type is unknown.
    pub assumed: DataType,
}

/// If the expression is a parameter, returns its index, counted from 0.
pub(super) fn number(expr: &ast::Expr) -> Option<usize> {
    let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) = expr else { return None };
    name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
}

impl Parameters {
    pub(crate) fn new(count: usize, values: Option<Vec<ScalarValue>>) -> Self {
        let given = |at: usize| Some(values.as_ref()?.get(at)?.data_type()).filter(|given| !given.is_null());
        Self { types: (0..count).map(given).collect(), values, assumed: DataType::Null }
    }

    pub(crate) fn is_describing(&self) -> bool {
        self.values.is_none() && !self.types.is_empty()
    }

    pub(super) fn value(&self, number: usize) -> Result<Expr> {
        match self.values.as_ref().and_then(|values| values.get(number)).filter(|value| !value.is_null()) {
            Some(value) => Ok(lit(value.clone())),
            None => null_of(self.types[number].as_ref().filter(|_| self.values.is_none()).unwrap_or(&self.assumed)),
        }
    }

    fn is_untyped(&self, expr: &ast::Expr) -> bool {
        number(expr).is_some_and(|number| self.types[number].is_none())
    }

    /// Gives a type to an expression, if it is a parameter that has none.
    pub(super) fn suggest(&mut self, expr: &ast::Expr, data_type: &DataType) {
        if let Some(number) = number(expr).filter(|_| self.is_untyped(expr) && !data_type.is_null()) {
            self.types[number] = Some(data_type.clone());
        }
    }
}

impl Binder<'_> {
    /// Infers the type of each untyped parameter among a node's operands from the first operand that is not a
    /// parameter.
    pub(super) fn infer_parameters(&mut self, expr: &ast::Expr) -> Result<()> {
        let operands: Vec<&ast::Expr> = match expr {
            _ if self.parameters.types.iter().all(Option::is_some) => return Ok(()),
            ast::Expr::BinaryOp { left, op, right } if plain_operator(op).is_some() => vec![left, right],
            ast::Expr::IsDistinctFrom(left, right) | ast::Expr::IsNotDistinctFrom(left, right) => vec![left, right],
            ast::Expr::Like { expr, pattern, .. } | ast::Expr::ILike { expr, pattern, .. } => vec![expr, pattern],
            ast::Expr::Between { expr, low, high, .. } => vec![expr, low, high],
            ast::Expr::InList { expr, list, .. } => [&**expr].into_iter().chain(list).collect(),
            _ => return Ok(()),
        };
        if operands.iter().any(|operand| self.parameters.is_untyped(operand))
            && let Some(other) = operands.iter().find(|operand| number(operand).is_none())
        {
            self.expand()?;
            let value = self.expr(other)?;
            let data_type = self.typer().type_of(&value)?;
            operands.iter().for_each(|operand| self.parameters.suggest(operand, &data_type));
        }
        Ok(())
    }
}
