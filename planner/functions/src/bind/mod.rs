//! *Binding* turns a syntax tree into a typed expression, by finding what each name means.
//!
//! [`bind`] works from the leaves up. An [`Environment`] resolves names, [`Typer`] types each node, and DataFusion's
//! planner translates any syntax that needs no special handling.

mod shorthands;
mod template;
mod types;

use backsight_runtime::{Result, refuse};
use datafusion::common::{ExprSchema, ScalarValue};
use datafusion::logical_expr::{Expr, Operator, Volatility, lit};
use datafusion::sql::sqlparser::ast::{self, AccessExpr, BinaryOperator, CastKind, Ident, Subscript};
use itertools::Itertools;
pub use shorthands::SHORTHANDS;
pub use types::data_type;

use crate::{Context, Typer};

/// What an expression may refer to.
pub trait Environment {
    /// The types of the columns.
    fn columns(&self) -> &dyn ExprSchema;

    /// The functions.
    fn context(&self) -> &Context;

    /// Binds a node whose meaning only the environment knows: a name, a parameter, a subquery or an aggregate. Returns
    /// `None` for any other node.
    fn bind_own(&mut self, expr: &ast::Expr) -> Result<Option<Expr>>;

    /// The time for `now()` and similar functions, in microseconds since 1970. `function` is the name of the SQL
    /// function that needs the time.
    fn now(&mut self, function: &str) -> Result<i64>;

    /// Called for a function whose result varies between runs, such as `random()`. Fails unless this environment allows
    /// such functions.
    fn allow_unrepeatable(&mut self, function: &str) -> Result<()>;

    /// Called for each node that fails to bind, innermost first.
    fn failed_at(&mut self, _expr: &ast::Expr) {}
}

/// Binds an expression.
pub fn bind(environment: &mut dyn Environment, expr: &ast::Expr) -> Result<Expr> {
    backsight_runtime::check_interrupt()?;
    let bound = environment.bind_own(expr).transpose().unwrap_or_else(|| bind_operator(environment, expr));
    bound.inspect_err(|_| environment.failed_at(expr))
}

/// Binds each value of a row such as `(a, b)`. Any other expression is a row of one.
pub fn bind_row(environment: &mut dyn Environment, expr: &ast::Expr) -> Result<Vec<Expr>> {
    match expr {
        ast::Expr::Tuple(values) => values.iter().map(|value| bind(environment, value)).collect(),
        single => Ok(vec![bind(environment, single)?]),
    }
}

/// A name as it is looked up: in lower case, unless it is quoted.
pub fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// The name of a called function.
pub fn function_name(call: &ast::Function) -> String {
    match &call.name.0[..] {
        [ast::ObjectNamePart::Identifier(name)] => folded(name),
        _ => call.name.to_string(),
    }
}

/// The operator, if it is one of arithmetic, comparison or logic.
pub fn plain_operator(operator: &BinaryOperator) -> Option<Operator> {
    Some(match operator {
        BinaryOperator::Plus => Operator::Plus,
        BinaryOperator::Minus => Operator::Minus,
        BinaryOperator::Multiply => Operator::Multiply,
        BinaryOperator::Divide => Operator::Divide,
        BinaryOperator::Modulo => Operator::Modulo,
        BinaryOperator::Eq => Operator::Eq,
        BinaryOperator::NotEq => Operator::NotEq,
        BinaryOperator::Lt => Operator::Lt,
        BinaryOperator::LtEq => Operator::LtEq,
        BinaryOperator::Gt => Operator::Gt,
        BinaryOperator::GtEq => Operator::GtEq,
        BinaryOperator::And => Operator::And,
        BinaryOperator::Or => Operator::Or,
        _ => return None,
    })
}

fn typer(environment: &dyn Environment) -> Typer<'_> {
    Typer(environment.columns())
}

fn bind_operator(environment: &mut dyn Environment, expr: &ast::Expr) -> Result<Expr> {
    match expr {
        ast::Expr::Nested(inner) => bind(environment, inner),
        ast::Expr::BinaryOp { left, op, right } => match plain_operator(op) {
            Some(operator) => binary(environment, left, operator, right),
            None => template::bind_node(environment, expr),
        },
        ast::Expr::IsDistinctFrom(left, right) => binary(environment, left, Operator::IsDistinctFrom, right),
        ast::Expr::IsNotDistinctFrom(left, right) => binary(environment, left, Operator::IsNotDistinctFrom, right),
        ast::Expr::InList { expr, list, negated } => {
            let value = bind_row(environment, expr)?;
            let list = list.iter().map(|item| bind_row(environment, item)).try_collect()?;
            let is_in = typer(environment).in_list(&value, list)?;
            if *negated { typer(environment).not(is_in) } else { Ok(is_in) }
        }
        ast::Expr::Cast { kind, expr, data_type, array: false, format: None } => {
            let value = bind(environment, expr)?;
            types::cast(environment, value, data_type, matches!(kind, CastKind::TryCast | CastKind::SafeCast))
        }
        ast::Expr::TypedString(typed) => match typed.value.clone().into_string() {
            Some(text) => types::cast(environment, lit(text), &typed.data_type, false),
            None => refuse!("{} must be followed by text in quotes", typed.data_type),
        },
        ast::Expr::AtTimeZone { timestamp, time_zone } => {
            let time = bind(environment, timestamp)?;
            let zone = bind(environment, time_zone)?;
            typer(environment).at_time_zone(time, &zone)
        }
        ast::Expr::Interval(interval) if !matches!(*interval.value, ast::Expr::Value(_)) => {
            computed_interval(environment, interval)
        }
        ast::Expr::CompoundFieldAccess { root, access_chain } => field_access(environment, root, access_chain),
        ast::Expr::Function(call) => function(environment, expr, call),
        _ => template::bind_node(environment, expr),
    }
}

fn binary(environment: &mut dyn Environment, left: &ast::Expr, operator: Operator, right: &ast::Expr) -> Result<Expr> {
    if let (ast::Expr::Tuple(_), ast::Expr::Tuple(_)) = (left, right) {
        let left = bind_row(environment, left)?;
        let right = bind_row(environment, right)?;
        return typer(environment).compare_rows(&left, operator, &right);
    }
    let left = bind(environment, left)?;
    let right = bind(environment, right)?;
    typer(environment).binary(left, operator, right)
}

/// Binds an interval whose value is an expression and not a literal, such as `INTERVAL (n) DAY` or `INTERVAL -'1 day'`.
fn computed_interval(environment: &mut dyn Environment, interval: &ast::Interval) -> Result<Expr> {
    let of =
        |value: &ast::Expr| ast::Expr::Interval(ast::Interval { value: Box::new(value.clone()), ..interval.clone() });
    if let ast::Expr::UnaryOp { op, expr } = &*interval.value {
        return bind(environment, &ast::Expr::UnaryOp { op: *op, expr: Box::new(of(expr)) });
    }
    let count = bind(environment, &interval.value)?;
    if interval.leading_field.is_none() && typer(environment).type_of(&count)?.is_string() {
        return typer(environment).cast(count, &ScalarValue::IntervalMonthDayNano(None).data_type());
    }
    let one = bind(environment, &of(&ast::Expr::value(ast::Value::Number("1".into(), false))))?;
    typer(environment).binary(one, Operator::Multiply, count)
}

/// Binds an access such as `t.list[1].name`. The parser cannot tell which of the leading names are the table and the
/// column, so the environment resolves them together.
fn field_access(environment: &mut dyn Environment, root: &ast::Expr, chain: &[AccessExpr]) -> Result<Expr> {
    let name = |access: &AccessExpr| match access {
        AccessExpr::Dot(ast::Expr::Identifier(name)) => Some(name.clone()),
        _ => None,
    };
    let (root, chain) = match root {
        ast::Expr::Identifier(first) => {
            let names = [first.clone()].into_iter().chain(chain.iter().map_while(name)).collect_vec();
            let rest = &chain[names.len() - 1..];
            (if names.len() > 1 { ast::Expr::CompoundIdentifier(names) } else { root.clone() }, rest)
        }
        _ => (root.clone(), chain),
    };
    let subscript = |access: &AccessExpr| match name(access) {
        Some(field) => {
            let index = ast::Expr::value(ast::Value::SingleQuotedString(folded(&field)));
            AccessExpr::Subscript(Subscript::Index { index })
        }
        None => access.clone(),
    };
    let access_chain = chain.iter().map(subscript).collect();
    template::bind_node(environment, &ast::Expr::CompoundFieldAccess { root: Box::new(root), access_chain })
}

fn function(environment: &mut dyn Environment, expr: &ast::Expr, call: &ast::Function) -> Result<Expr> {
    let name = function_name(call);
    let is_shorthand = SHORTHANDS.contains(&name.as_str()) && !environment.context().adds(&name);
    let known = environment.context().scalar_function(&name);
    let arguments = match (&call.args, call.name.0[0].as_ident()) {
        (ast::FunctionArguments::List(list), _) => Some(list),
        // The parser treats a column called `user` as a function call without parentheses.
        (ast::FunctionArguments::None, Some(column)) if !is_shorthand && known.is_none() => {
            return bind(environment, &ast::Expr::Identifier(column.clone()));
        }
        (ast::FunctionArguments::None, _) => None,
        (ast::FunctionArguments::Subquery(_), _) => refuse!("{name}() does not take a query"),
    };
    let has_clauses = call.over.is_some()
        || call.filter.is_some()
        || call.null_treatment.is_some()
        || !call.within_group.is_empty()
        || arguments.is_some_and(|list| list.duplicate_treatment.is_some() || !list.clauses.is_empty());
    if has_clauses && (is_shorthand || known.is_some()) {
        refuse!("{name}() is no aggregate, so it takes no OVER, FILTER, DISTINCT or ORDER BY");
    }
    if known.is_some_and(|function| function.signature().volatility == Volatility::Volatile) {
        environment.allow_unrepeatable(&name)?;
    }
    if !is_shorthand {
        return template::bind_node(environment, expr);
    }
    let mut values = Vec::new();
    for argument in arguments.iter().flat_map(|list| &list.args) {
        let ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(value)) = argument else {
            refuse!("{name}() takes its arguments by position");
        };
        values.push(bind(environment, value)?);
    }
    shorthands::expand(environment, &name, values)
}
