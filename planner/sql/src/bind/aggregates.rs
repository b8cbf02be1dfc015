//! Binds calls of aggregates, with their `DISTINCT`, `ORDER BY`, `FILTER` and `IGNORE NULLS`.

use arrow::datatypes::DataType;
use backsight_functions::bind::{Environment, function_name};
use backsight_functions::builtin::InOrder;
use backsight_runtime::{QueryError, Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, Operator, SortExpr, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArgumentClause, NullTreatment};
use itertools::Itertools;

use super::Binder;
use super::placeholders::known;
use super::scope::Clause;
use crate::algebra::{Call, Function};

/// The aggregates that this file builds from other functions, and that are not in DataFusion's registry.
pub(super) const OWN: [&str; 16] = [
    "any_value",
    "arg_max",
    "arg_min",
    "argmax",
    "argmin",
    "count_if",
    "first",
    "group_concat",
    "last",
    "list",
    "listagg",
    "max_by",
    "min_by",
    "mode",
    "percentile_disc",
    "quantile_disc",
];

/// A call of an aggregate or a window function, with its arguments and clauses already bound.
pub(super) struct Parts {
    pub name: String,
    pub arguments: Vec<Expr>,
    pub is_distinct: bool,
    /// From `ORDER BY` or `WITHIN GROUP`.
    pub order: Vec<SortExpr>,
    pub filter: Option<Expr>,
    pub nulls: Option<NullTreatment>,
}

impl Parts {
    pub(super) fn ignores_nulls(&self) -> bool {
        self.nulls == Some(NullTreatment::IgnoreNulls)
    }
}

/// In `lag(abs(x) IGNORE NULLS)`, sqlparser attaches the `IGNORE NULLS` to `abs`. This removes it from the argument and
/// returns it, for the outer call to use.
fn take_stray_nulls(argument: &mut ast::Expr) -> Option<NullTreatment> {
    match argument {
        ast::Expr::BinaryOp { right: last, .. } | ast::Expr::UnaryOp { expr: last, .. } => take_stray_nulls(last),
        ast::Expr::Function(call) if call.over.is_none() => call.null_treatment.take(),
        _ => None,
    }
}

impl Binder<'_> {
    /// Binds a call of an aggregate, of a window function or of `unnest`. For a scalar function, returns `None`.
    pub(super) fn call(&mut self, call: &ast::Function) -> Result<Option<Expr>> {
        let name = function_name(call);
        let is_aggregate = OWN.contains(&name.as_str()) || self.context.aggregate(&name).is_some();
        let is_window = self.context.window_function(&name).is_some();
        match (name.as_str(), &call.over) {
            ("unnest" | "unnest_outer", None) => match &self.parts(call)?.arguments[..] {
                [list] => self.unnest(list.clone(), name == "unnest_outer"),
                _ => refuse!("{name}() takes one list here; in FROM it takes several"),
            },
            ("grouping" | "grouping_id", None) => self.grouping(call),
            (_, Some(over)) if is_aggregate || is_window => self.window(call, over),
            (_, None) if is_aggregate => self.aggregate(call),
            (_, None) if is_window => refuse!("{name}() needs an OVER (…)"),
            _ => return Ok(None),
        }
        .map(Some)
    }

    pub(super) fn sort_key(&mut self, key: &ast::OrderByExpr, value: Expr) -> Result<SortExpr> {
        if key.with_fill.is_some() {
            refuse!("WITH FILL is not supported");
        }
        // By default nulls sort lowest, as in plans and indexes, so that an index can serve a plain ORDER BY.
        let is_ascending = key.options.asc.unwrap_or(true);
        Ok(value.sort(is_ascending, key.options.nulls_first.unwrap_or(is_ascending)))
    }

    pub(super) fn sort_keys(&mut self, keys: &[ast::OrderByExpr]) -> Result<Vec<SortExpr>> {
        keys.iter().map(|key| self.expr(&key.expr).and_then(|value| self.sort_key(key, value))).collect()
    }

    pub(super) fn parts(&mut self, call: &ast::Function) -> Result<Parts> {
        let name = function_name(call);
        let (ast::FunctionArguments::List(list), ast::FunctionArguments::None) = (&call.args, &call.parameters) else {
            refuse!("{name}() takes one list of arguments");
        };
        let mut order = self.sort_keys(&call.within_group)?;
        let mut nulls = call.null_treatment;
        for clause in &list.clauses {
            match clause {
                FunctionArgumentClause::IgnoreOrRespectNulls(given) if nulls.is_none() => nulls = Some(*given),
                FunctionArgumentClause::OrderBy(keys) if order.is_empty() => order = self.sort_keys(keys)?,
                other => refuse!("{name}() does not take `{other}`"),
            }
        }
        let mut arguments = Vec::new();
        let mut written = list.args.clone();
        if let (None, Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(last)))) = (nulls, written.last_mut()) {
            nulls = take_stray_nulls(last);
        }
        for argument in &written {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => arguments.push(self.expr(value)?),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "count" && list.args.len() == 1 => {}
                other => refuse!("{name}() does not take `{other}`"),
            }
        }
        let is_distinct = list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct);
        let filter = call.filter.as_ref().map(|filter| self.condition(filter)).transpose()?;
        Ok(Parts { name, arguments, is_distinct, order, filter, nulls })
    }

    /// Binds an aggregate, and returns its placeholder. An aggregate that uses only an outer query's columns is
    /// computed by that outer query.
    fn aggregate(&mut self, written: &ast::Function) -> Result<Expr> {
        let parts = self.in_clause(Clause::Aggregate, |binder| binder.parts(written))?;
        let mut call = self.aggregate_call(parts, false)?;
        let innermost = self.frames.len() - 1;
        let used =
            call.exprs().into_iter().flat_map(|expr| self.frames[innermost].placeholders.sources(expr)).collect_vec();
        let owner = self.frames.iter().rposition(|frame| frame.items.iter().any(|item| used.contains(&item.column)));
        let has_subquery =
            call.exprs().iter().any(|expr| !self.frames[innermost].placeholders.subqueries_in(expr).is_empty());
        let owner = match owner {
            Some(outer) if outer < innermost && has_subquery => {
                refuse!("an outer query's aggregate cannot hold a subquery")
            }
            owner => owner.unwrap_or(innermost),
        };
        let clause = self.frames[owner].clause;
        if !clause.allows_aggregates() {
            refuse!("an aggregate cannot stand {}", clause.place());
        }
        let name = match known(&self.frames[owner].placeholders.aggregates, &call) {
            Some(name) => name,
            None => {
                let name = self.builder.column_for_call(&call)?;
                self.frames[owner].placeholders.aggregates.push((name.clone(), call));
                name
            }
        };
        self.typer().signed(ident(name))
    }

    fn grouping(&mut self, call: &ast::Function) -> Result<Expr> {
        let clause = self.frame().clause;
        if !clause.allows_aggregates() {
            refuse!("grouping() cannot stand {}", clause.place());
        }
        let keys = self.in_clause(Clause::GroupBy, |binder| binder.parts(call))?.arguments;
        if !(1..32).contains(&keys.len()) {
            refuse!("grouping() takes from 1 to 31 keys");
        }
        if let Some(name) = known(&self.frame().placeholders.groupings, &keys) {
            return Ok(ident(name));
        }
        let name = self.builder.column("grouping", DataType::Int32);
        self.frame().placeholders.groupings.push((name.clone(), keys));
        Ok(ident(name))
    }

    /// The call that computes an aggregate, over a group or over a window's frame.
    pub(super) fn aggregate_call(&mut self, mut parts: Parts, is_window: bool) -> Result<Call> {
        let filter = parts.filter.take();
        // For these functions, `WITHIN GROUP (ORDER BY x)` supplies `x` as the value to aggregate.
        let takes_keys = ["percentile", "quantile", "mode"].iter().any(|kind| parts.name.contains(kind));
        let own_arguments =
            if parts.name == "mode" { 0 } else { 1 + usize::from(parts.name.ends_with("_with_weight")) };
        if let ([key], true) = (&parts.order[..], takes_keys) {
            let has_value = parts.arguments.len() > own_arguments && !parts.name.starts_with("approx_");
            parts.arguments.splice(..usize::from(has_value), [key.expr.clone()]);
        }
        let call = match self.call_in_order(&parts)? {
            Some(call) => call,
            None if parts.nulls.is_some() => refuse!("{}() takes no IGNORE NULLS or RESPECT NULLS", parts.name),
            None => self.unordered_call(parts, is_window)?,
        };
        Ok(filter.into_iter().fold(call, Call::only_if))
    }

    fn unordered_call(&mut self, parts: Parts, is_window: bool) -> Result<Call> {
        let Parts { name, mut arguments, is_distinct, order, .. } = parts;
        if name.starts_with("approx_") && name != "approx_distinct" {
            self.allow_unrepeatable(&name)?;
        }
        let typer = self.typer();
        let is_descending = order.first().is_some_and(|key| !key.asc);
        match (name.as_str(), &mut arguments[..]) {
            ("count", []) => return Ok(Call::count_rows()),
            ("count_if", [condition]) => return Ok(Call::count_rows().only_if(typer.condition(condition.clone())?)),
            ("min" | "max", [value]) => return Call::extreme(typer, value.clone(), name == "max", is_window),
            ("bool_and" | "bool_or", [value]) if is_window => {
                return Call::extreme(typer, typer.condition(value.clone())?, name == "bool_or", is_window);
            }
            ("count", [value]) if typer.type_of(value)?.is_null() => *value = typer.condition(value.clone())?,
            // The median of an even number of values is the mean of the middle two, which needs one more decimal place.
            ("median", [value]) => *value = typer.canonical(typer.with_more_digits(value.clone(), 1, 1)?)?,
            ("approx_distinct", [value]) => *value = typer.comparable(value.clone())?,
            ("percentile_cont" | "quantile_cont", [_, fraction]) => {
                *fraction = lit(self.fraction(fraction)?.cast_to(&DataType::Float64)?);
                arguments.push(lit(is_descending));
            }
            ("approx_percentile_cont", [_, fraction, ..])
            | ("approx_percentile_cont_with_weight", [_, _, fraction, ..])
                if is_descending =>
            {
                *fraction = typer.binary(lit(1_i64), Operator::Minus, fraction.clone())?;
            }
            _ => {}
        }
        if let Some(value) = arguments.first_mut().filter(|_| is_distinct) {
            *value = typer.comparable(value.clone())?;
        }
        let misfit = || QueryError::Invalid(format!("{name}() does not take {} arguments", arguments.len()));
        let function = self.context.aggregate(&name).filter(|_| !arguments.is_empty()).ok_or_else(misfit)?;
        if is_distinct && arguments.len() > 1 && !name.ends_with("ile_cont") {
            refuse!("{name}(DISTINCT …) takes one value; to count rows of several, write count(DISTINCT (a, b))");
        }
        let call = AggregateFunction::new_udf(function, arguments, is_distinct, None, Vec::new(), None);
        match typer.coerce(Expr::AggregateFunction(call))? {
            Expr::AggregateFunction(call) => Ok(Call { is_distinct, ..Call::of(call.func, call.params.args) }),
            other => Err(QueryError::Internal(format!("{other} is no aggregate"))),
        }
    }

    /// Evaluates a percentile's fraction, which must be a constant from 0 to 1. Returns it as a decimal, so that the
    /// position of the wanted row can be computed without rounding errors.
    fn fraction(&self, value: &Expr) -> Result<ScalarValue> {
        let given = self.typer().constant(value, "a percentile's fraction")?;
        match given.cast_to(&DataType::Decimal128(19, 18)) {
            Ok(ScalarValue::Decimal128(None, ..)) if self.parameters.is_describing() => {
                Ok(ScalarValue::Float64(Some(0.0)))
            }
            Ok(exact @ ScalarValue::Decimal128(Some(0..=1_000_000_000_000_000_000), ..)) => {
                let shortest = ScalarValue::from(given.to_string()).cast_to(&exact.data_type());
                Ok(shortest.ok().filter(|_| given.data_type().is_floating()).unwrap_or(exact))
            }
            _ if given.data_type().is_nested() => refuse!("a percentile takes one fraction; call it once for each"),
            _ => refuse!("a percentile's fraction is from 0 to 1"),
        }
    }

    /// Builds the call if `parts` names an aggregate that depends on the order of its rows, such as `first` or
    /// `string_agg`. Returns `None` for any other aggregate.
    fn call_in_order(&self, parts: &Parts) -> Result<Option<Call>> {
        let typer = self.typer();
        let mut keys = parts.order.clone();
        let mut condition = lit(true);
        let nth = |position: i64| (InOrder::Nth, lit(position));
        let ((kind, constant), skips_nulls) = match (parts.name.as_str(), &parts.arguments[..]) {
            ("first" | "first_value", [_]) => (nth(1), parts.ignores_nulls()),
            ("last" | "last_value", [_]) => (nth(-1), parts.ignores_nulls()),
            ("any_value", [_]) => (nth(1), true),
            ("nth_value", [_, position]) => {
                (nth(self.integer(position, "the position of nth_value()")?), parts.ignores_nulls())
            }
            ("array_agg" | "list", [_]) => ((InOrder::List, lit(0_i64)), parts.ignores_nulls()),
            ("string_agg" | "listagg" | "group_concat", [_, separator @ ..]) if separator.len() < 2 => {
                let separator = typer.constant(separator.first().unwrap_or(&lit(",")), "a separator")?;
                ((InOrder::Text, typer.cast(lit(separator), &DataType::Utf8)?), true)
            }
            (name @ ("arg_max" | "argmax" | "max_by" | "arg_min" | "argmin" | "min_by"), [_, by]) => {
                keys.insert(0, by.clone().sort(name.contains("min"), true));
                condition = by.clone().is_not_null();
                (nth(1), parts.nulls != Some(NullTreatment::RespectNulls))
            }
            ("mode", [_]) => ((InOrder::Mode, lit(0_i64)), true),
            ("percentile_disc" | "quantile_disc", [value, fraction]) => {
                keys.push(value.clone().sort(true, true));
                ((InOrder::Percentile, lit(self.fraction(fraction)?)), true)
            }
            ("first_value" | "last_value" | "nth_value" | "array_agg" | "string_agg" | "any_value", arguments) => {
                refuse!("{}() does not take {} arguments", parts.name, arguments.len())
            }
            _ => return Ok(None),
        };
        let given = parts.arguments[0].clone();
        let compares = parts.is_distinct || matches!(kind, InOrder::Mode | InOrder::Percentile);
        let value = match kind {
            InOrder::Text => typer.cast(given.clone(), &DataType::LargeUtf8)?,
            _ if compares => typer.comparable(given.clone())?,
            _ => given.clone(),
        };
        keys.extend(parts.is_distinct.then(|| given.clone().sort(true, true)));
        let keys = keys
            .into_iter()
            .map(|key| Ok(key.with_expr(typer.comparable(key.expr.clone())?)))
            .collect::<Result<_>>()?;
        let mut call = Call { is_distinct: parts.is_distinct, ..Call::by_keys(kind, value, constant, keys) };
        if let Function::InOrder(_, ordering) = &mut call.function {
            ordering.follows_input = !parts.is_distinct && kind != InOrder::Percentile;
            ordering.condition =
                typer.binary(condition, Operator::And, if skips_nulls { given.is_not_null() } else { lit(true) })?;
        }
        Ok(Some(call))
    }

    /// The value of a constant integer. A parameter that has no value yet counts as 1.
    pub(super) fn integer(&self, value: &Expr, what: &str) -> Result<i64> {
        let given = self.typer().constant(value, what)?;
        match given.cast_to(&DataType::Int64) {
            Ok(ScalarValue::Int64(Some(number))) if given.data_type().is_integer() => Ok(number),
            _ if given.is_null() && self.parameters.is_describing() => Ok(1),
            _ => refuse!("{what} must be an integer, and is {given}"),
        }
    }
}
