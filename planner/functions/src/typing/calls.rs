//! Types calls of DataFusion's scalar functions, with special cases where DataFusion's type coercion is not enough.

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit};
use backsight_runtime::{Result, refuse};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{Expr, ScalarUDF};
use itertools::Itertools;

use super::{Mixing, Typer};
use crate::builtin::Digits;
use crate::session;

impl Typer<'_> {
    /// Calls a function of the session by name.
    pub fn call_by_name(self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        self.call(session::base()?.udf(name)?, arguments)
    }

    pub(super) fn call(self, function: Arc<ScalarUDF>, arguments: Vec<Expr>) -> Result<Expr> {
        let types: Vec<_> = arguments.iter().map(|argument| self.type_of(argument)).try_collect()?;
        let is_time_of_day = |data_type: &DataType| matches!(data_type, DataType::Time32(_) | DataType::Time64(_));
        let text = |argument: &Expr| argument.as_literal()?.try_as_str()?.map(str::to_lowercase);
        let arguments = match (function.name(), &arguments[..]) {
            ("coalesce", _) | ("nvl", [_, _]) => return self.coalesce(arguments),
            ("nvl2", [tested, then, otherwise]) => {
                let branch = (self.finish(tested.clone().is_not_null())?, then.clone());
                return self.case(None, vec![branch], Some(otherwise.clone()));
            }
            ("arrow_cast" | "arrow_try_cast" | "cast_to_type" | "try_cast_to_type", _) => {
                return self.cast_by_function(&function, arguments);
            }
            ("nullif" | "greatest" | "least", _) => {
                self.unify(arguments, Mixing::Chosen)?.into_iter().map(|value| self.comparable(value)).try_collect()?
            }
            ("make_array", _)
                if types.iter().any(|given| given.is_temporal() || Digits::of_decimal(given).is_some()) =>
            {
                self.unify(arguments, Mixing::Chosen)?
            }
            // DataFusion would round an integer by way of a float, and lose digits.
            ("floor" | "ceil" | "trunc", [value]) if types[0].is_integer() => return Ok(value.clone()),
            ("floor" | "ceil", [value]) => vec![self.with_more_digits(value.clone(), 1, 0)?],
            ("to_char", [_, pattern]) if text(pattern).is_some_and(|pattern| !pattern.contains('%')) => {
                refuse!("to_char takes a pattern like '%Y-%m-%d %H:%M:%S'")
            }
            ("date_trunc", [unit, time]) if !is_time_of_day(&types[1]) => return self.date_trunc(unit, time.clone()),
            ("date_bin", [stride, time, origin @ ..]) if !is_time_of_day(&types[1]) && origin.len() < 2 => {
                return self.bin(stride.clone(), time.clone(), origin.first().cloned());
            }
            // Arrow would convert the whole duration to the field's unit instead of extracting the field, so convert it
            // to an interval first.
            ("date_part", [field, length]) if matches!(types[1], DataType::Duration(_)) => {
                let is_whole = text(field).is_some_and(|field| field == "epoch");
                let wanted = if is_whole { types[1].clone() } else { DataType::Interval(IntervalUnit::MonthDayNano) };
                vec![field.clone(), self.cast(length.clone(), &wanted)?]
            }
            ("date_part", [field, time]) if types[1].is_string() || types[1].is_null() => {
                vec![field.clone(), self.timestamp(time.clone())?]
            }
            _ => arguments,
        };
        let mut call = self.coerce(function.call(arguments))?;
        if function.name().starts_with("json_") {
            // The session's function rewrites merge nested JSON accesses, such as `j -> 'a' -> 'b'`, into one call.
            let state = session::base()?;
            for rewrite in state.analyzer().function_rewrites() {
                call = rewrite.rewrite(call.clone(), &self.schema_of(&call)?, state.config_options())?.data;
            }
        }
        let call = self.fold(call)?;
        if function.name().starts_with("to_timestamp") {
            return self.in_zone(call, Some("UTC"));
        }
        if types.iter().any(DataType::is_unsigned_integer) { Ok(call) } else { self.signed(call) }
    }

    /// Makes a count or a position a signed integer, so that it divides and subtracts as other integers do.
    pub fn signed(self, value: Expr) -> Result<Expr> {
        match self.type_of(&value)? {
            DataType::UInt32 | DataType::UInt64 => self.cast(value, &DataType::Int64),
            _ => Ok(value),
        }
    }

    /// Adds `digits` to a decimal's precision and `places` to its scale. Any other value is returned unchanged.
    pub fn with_more_digits(self, value: Expr, digits: i32, places: i32) -> Result<Expr> {
        let Some(own) = Digits::of_decimal(&self.type_of(&value)?) else { return Ok(value) };
        self.cast(value, &Digits { precision: own.precision + digits, scale: own.scale + places }.data_type())
    }

    /// Turns a call such as `arrow_cast` into a cast. DataFusion cannot execute these functions, and only rewrites
    /// them.
    fn cast_by_function(self, function: &ScalarUDF, arguments: Vec<Expr>) -> Result<Expr> {
        let call = self.coerce(function.call(arguments.clone()))?;
        let context = SimplifyContext::builder().with_schema(Arc::new(self.schema_of(&call)?)).build();
        match function.simplify(arguments, &context)? {
            ExprSimplifyResult::Simplified(cast @ (Expr::Cast(_) | Expr::TryCast(_))) => self.node(cast),
            ExprSimplifyResult::Simplified(value) => Ok(value),
            ExprSimplifyResult::Original(_) => refuse!("{}() takes a value and a type", function.name()),
        }
    }
}
