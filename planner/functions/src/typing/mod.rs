//! Builds typed expressions: each operand is cast to the type that its operator needs, and constants are computed.
//!
//! [`Typer`] builds one node at a time, from operands that it has already built. What it returns can run as it is, so
//! DataFusion's type coercion and simplifier never see a whole query. They would round decimals through floats, cast
//! every time to nanoseconds, and apply identities that do not hold for nulls.

mod arithmetic;
mod calls;
mod casts;
mod common_type;
mod conditions;
mod failure;
mod times;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use backsight_runtime::{QueryError, Result, exec};
pub use common_type::Mixing;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion, TreeNodeRewriter};
use datafusion::common::{DFSchema, ExprSchema, ScalarValue};
use datafusion::logical_expr::{Between, BinaryExpr, Cast, Expr, ExprSchemable, Operator, TryCast, Volatility, lit};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use itertools::Itertools;
pub(crate) use times::default_timestamp;

use crate::session;

/// The most bytes in a constant that is computed while planning. A larger one would be copied into every plan.
const MAX_CONSTANT_BYTES: usize = 64 << 10;

/// Builds typed expressions, adding the casts that their operands need. It looks up column types in the given schema.
#[derive(Clone, Copy, Debug)]
pub struct Typer<'a>(pub &'a dyn ExprSchema);

impl Typer<'_> {
    /// The type of an expression that was built here.
    pub fn type_of(self, expr: &Expr) -> Result<DataType> {
        match expr {
            // DataFusion would type every operand, which is quadratic in a long chain of conditions.
            Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => Ok(DataType::Boolean),
            _ => Ok(expr.get_type(self.0)?),
        }
    }

    /// Types a node of any kind, whose operands are already typed.
    pub fn node(self, expr: Expr) -> Result<Expr> {
        match expr {
            Expr::Literal(..) | Expr::Column(_) => Ok(expr),
            Expr::Alias(alias) => Ok(*alias.expr),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => self.binary(*left, op, *right),
            Expr::Cast(Cast { expr, field }) => self.cast(*expr, field.data_type()),
            Expr::TryCast(TryCast { expr, field }) => self.try_cast(*expr, field.data_type()),
            Expr::Between(Between { expr, negated, low, high }) => self.between(*expr, *low, *high, negated),
            Expr::Case(case) => {
                let branches = case.when_then_expr.into_iter().map(|(when, then)| (*when, *then)).collect();
                self.case(case.expr.map(|tested| *tested), branches, case.else_expr.map(|other| *other))
            }
            Expr::Not(value) => self.not(*value),
            Expr::Negative(value) => self.negative(*value),
            Expr::ScalarFunction(call) => self.call(call.func, call.args),
            other => self.finish(other),
        }
    }

    /// `left operator right`.
    pub fn binary(self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        use Operator::*;
        match operator {
            And | Or => self.connect(left, operator, right),
            Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                self.compare(left, operator, right)
            }
            Plus | Minus | Multiply | Divide | Modulo => self.arithmetic(left, operator, right),
            RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch => self.matches(left, operator, right),
            _ => self.finish(datafusion::logical_expr::binary_expr(left, operator, right)),
        }
    }

    /// Types a node by DataFusion's rules, and computes it if it is constant.
    fn finish(self, expr: Expr) -> Result<Expr> {
        self.fold(self.coerce(expr)?)
    }

    /// Casts a node's operands to the types that DataFusion wants for it.
    pub fn coerce(self, expr: Expr) -> Result<Expr> {
        backsight_runtime::check_interrupt()?;
        let coerced = match TypeCoercionRewriter::new(&self.schema_of(&expr)?).f_up(expr.clone()) {
            Ok(coerced) => coerced.data,
            Err(error) => return Err(self.misfit(&expr).unwrap_or_else(|| error.into())),
        };
        let recast = |operand| match operand {
            Expr::Cast(Cast { expr, field }) => Ok(Transformed::yes(self.cast(*expr, field.data_type())?)),
            other => Ok(Transformed::no(other)),
        };
        let coerced = coerced.map_children(recast)?.data;
        self.type_of(&coerced)?;
        Ok(coerced)
    }

    /// A short error for operands of the wrong types. DataFusion's error would list all the function's signatures.
    fn misfit(self, expr: &Expr) -> Option<QueryError> {
        let (name, operands) = match expr {
            Expr::ScalarFunction(call) => (format!("{}()", call.name()), call.args.iter().collect_vec()),
            Expr::AggregateFunction(call) => (format!("{}()", call.func.name()), call.params.args.iter().collect()),
            Expr::WindowFunction(call) => (format!("{}()", call.fun.name()), call.params.args.iter().collect()),
            Expr::BinaryExpr(binary) => (format!("`{}`", binary.op), vec![&*binary.left, &*binary.right]),
            _ => return None,
        };
        let types: Vec<_> = operands.into_iter().map(|operand| self.type_of(operand)).try_collect().ok()?;
        Some(QueryError::Invalid(format!("{name} does not take ({})", types.iter().map(type_name).join(", "))))
    }

    fn schema_of(self, expr: &Expr) -> Result<DFSchema> {
        let fields = expr.column_refs().into_iter().map(|column| self.0.field_from_column(column).cloned());
        Ok(DFSchema::from_unqualified_fields(fields.try_collect()?, <_>::default())?)
    }

    /// Evaluates a node if its operands are constants. If that fails, the node is left unevaluated, because the query
    /// might never evaluate it for any row.
    fn fold(self, expr: Expr) -> Result<Expr> {
        let is_variable = |operand: &Expr| {
            Ok(if operand.as_literal().is_some() { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
        };
        let varies =
            matches!(&expr, Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Volatile);
        if varies || expr.apply_children(is_variable)? == TreeNodeRecursion::Stop {
            return Ok(expr);
        }
        let data_type = self.type_of(&expr)?;
        let is_kept = |value: &ScalarValue| {
            value.data_type() == data_type
                && value.size() <= MAX_CONSTANT_BYTES
                // JSON's `->` gives a union. Keep that call, since binding `(j->'a')::int` rewrites it to `->>`.
                && !matches!(value, ScalarValue::Union(..))
        };
        Ok(evaluate(&expr).ok().filter(is_kept).map_or(expr, lit))
    }

    /// The value of an expression that must be constant. `what` names it in the error.
    pub fn constant(self, expr: &Expr, what: &str) -> Result<ScalarValue> {
        match expr.as_literal() {
            Some(value) => Ok(value.clone()),
            None if expr.any_column_refs() || expr.is_volatile() => {
                Err(QueryError::Invalid(format!("{what} must be a constant")))
            }
            None => evaluate(expr),
        }
    }
}

fn evaluate(constant: &Expr) -> Result<ScalarValue> {
    let one_row: RecordBatch = exec::batch_of(&Arc::new(Schema::empty()), Vec::new(), 1)?;
    let value = session::base()?.create_physical_expr(constant.clone(), &DFSchema::empty())?.evaluate(&one_row)?;
    Ok(ScalarValue::try_from_array(&value.into_array(1)?, 0)?)
}

/// How many nodes an expression has.
pub fn nodes(expr: &Expr) -> usize {
    let mut count = 0;
    let visited = expr.apply(|_| {
        count += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    visited.map_or(usize::MAX, |_| count)
}

/// The null of a type.
pub fn null_of(data_type: &DataType) -> Result<Expr> {
    Ok(lit(ScalarValue::try_from(data_type)?))
}

/// The name of a type in error messages.
pub fn type_name(data_type: &DataType) -> &'static str {
    match data_type {
        DataType::Null => "null",
        DataType::Boolean => "boolean",
        DataType::Date32 | DataType::Date64 => "date",
        DataType::Timestamp(..) => "timestamp",
        DataType::Time32(_) | DataType::Time64(_) => "time",
        DataType::Interval(_) | DataType::Duration(_) => "interval",
        DataType::Struct(_) => "struct",
        DataType::Map(..) => "map",
        DataType::Union(..) => "JSON",
        DataType::Dictionary(_, values) => type_name(values),
        _ if data_type.is_integer() => "integer",
        _ if data_type.is_floating() => "float",
        _ if data_type.is_numeric() => "decimal",
        _ if data_type.is_string() => "text",
        _ if data_type.is_nested() => "list",
        _ => "bytes",
    }
}
