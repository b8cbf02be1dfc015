//! *Shorthands*: functions that binding expands into expressions of other functions.

use arrow::datatypes::{DataType, TimeUnit};
use backsight_runtime::{Result, refuse};
use chrono::format::{Item, StrftimeItems};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};

use super::{Environment, typer};
use crate::Typer;
use crate::session::{CATALOG, PUBLIC};
use crate::typing::type_name;

/// The names of the shorthands.
pub const SHORTHANDS: [&str; 34] = [
    "current_database",
    "current_date",
    "current_schema",
    "current_time",
    "current_timestamp",
    "date_diff",
    "datediff",
    "day",
    "dayname",
    "dayofmonth",
    "dayofweek",
    "dayofyear",
    "epoch",
    "hour",
    "if",
    "isodow",
    "isoyear",
    "last_day",
    "localtimestamp",
    "microsecond",
    "millisecond",
    "minute",
    "month",
    "monthname",
    "now",
    "quarter",
    "second",
    "strftime",
    "time_bucket",
    "today",
    "version",
    "week",
    "weekofyear",
    "year",
];

/// The `date_part` field that a function extracts, such as `dow` for `dayofweek`.
fn field_of(function: &str) -> Option<&str> {
    Some(match function {
        "dayofmonth" => "day",
        "dayofweek" => "dow",
        "dayofyear" => "doy",
        "weekofyear" => "week",
        "year" | "isoyear" | "quarter" | "month" | "week" | "day" | "isodow" | "hour" | "minute" | "second"
        | "millisecond" | "microsecond" => function,
        _ => return None,
    })
}

pub(super) fn expand(environment: &mut dyn Environment, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
    let clock_type = match name {
        "now" | "current_timestamp" => Some(DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into()))),
        "localtimestamp" => Some(DataType::Timestamp(TimeUnit::Nanosecond, None)),
        "current_date" | "today" => Some(DataType::Date32),
        "current_time" => Some(DataType::Time64(TimeUnit::Nanosecond)),
        _ => None,
    };
    if let Some(data_type) = clock_type.filter(|_| arguments.is_empty()) {
        let now = ScalarValue::TimestampMicrosecond(Some(environment.now(name)?), Some("UTC".into()));
        return typer(environment).cast(lit(now), &data_type);
    }
    let typer = typer(environment);
    if let (Some(field), [time]) = (field_of(name), &arguments[..]) {
        return typer.cast(typer.call_by_name("date_part", vec![lit(field), time.clone()])?, &DataType::Int64);
    }
    match (name, &arguments[..]) {
        ("version", []) => Ok(lit(concat!("Backsight ", env!("CARGO_PKG_VERSION")))),
        ("current_database", []) => Ok(lit(CATALOG)),
        ("current_schema", []) => Ok(lit(PUBLIC)),
        ("if", [condition, then, otherwise]) => {
            typer.case(None, vec![(condition.clone(), then.clone())], Some(otherwise.clone()))
        }
        ("epoch", [time]) => typer.call_by_name("date_part", vec![lit("epoch"), time.clone()]),
        ("date_diff" | "datediff", [unit, start, end]) => typer.date_diff(unit, start.clone(), end.clone()),
        ("last_day", [time]) => typer.last_day(time.clone()),
        ("time_bucket", [stride, time, third @ ..]) if third.len() < 2 => {
            typer.time_bucket(stride.clone(), time.clone(), third.first().cloned())
        }
        ("dayname", [time]) => strftime(typer, time, &lit("%A")),
        ("monthname", [time]) => strftime(typer, time, &lit("%B")),
        ("strftime", [pattern, time]) if typer.type_of(time)?.is_temporal() => strftime(typer, time, pattern),
        ("strftime", [time, pattern]) => strftime(typer, time, pattern),
        _ => {
            let types = arguments.iter().map(|argument| typer.type_of(argument).map(|given| type_name(&given)));
            refuse!("{name}() does not take ({})", types.collect::<Result<Vec<_>>>()?.join(", "))
        }
    }
}

/// Implements `strftime` with `to_char`, translating the few format codes that mean something else in DuckDB and
/// Python.
fn strftime(typer: Typer<'_>, time: &Expr, pattern: &Expr) -> Result<Expr> {
    let given = typer.constant(pattern, "the pattern of strftime()")?;
    let Some(given) = given.try_as_str().flatten() else {
        return if given.is_null() { Ok(lit(ScalarValue::Utf8(None))) } else { refuse!("strftime() takes a pattern") };
    };
    let mut pattern = String::new();
    let mut characters = given.chars();
    while let Some(character) = characters.next() {
        pattern.push(character);
        match (character == '%').then(|| characters.next()).flatten() {
            Some('f') => pattern.push_str("6f"),
            Some('g') => pattern.push_str("3f"),
            Some('n') => pattern.push_str("9f"),
            Some('x') => pattern.push('F'),
            Some('X') => pattern.push('T'),
            Some('c') => pattern.push_str("F %T"),
            Some(code @ ('z' | 'Z')) if !matches!(typer.type_of(time)?, DataType::Timestamp(_, Some(_))) => {
                refuse!("strftime() takes %{code} only for a time that has a zone")
            }
            other => pattern.extend(other),
        }
    }
    if StrftimeItems::new(&pattern).any(|item| item == Item::Error) {
        refuse!("the pattern '{given}' has a code that strftime() does not know");
    }
    let is_time_of_day = matches!(typer.type_of(time)?, DataType::Time32(_) | DataType::Time64(_));
    let time = if is_time_of_day { time.clone() } else { typer.timestamp(time.clone())? };
    typer.call_by_name("to_char", vec![time, lit(pattern)])
}
