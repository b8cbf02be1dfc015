//! SQL's names for types, and casts to them.

use arrow::datatypes::{DataType, TimeUnit};
use backsight_runtime::{Result, refuse};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, CastKind, TimezoneInfo};

use super::{Environment, typer};
use crate::Context;
use crate::typing::default_timestamp;

/// The Arrow type that a SQL type stands for.
pub fn data_type(name: &ast::DataType, context: &Context) -> Result<DataType> {
    use ast::DataType as Sql;
    let known = match name {
        Sql::Datetime(digits) | Sql::TimestampNtz(digits) => Sql::Timestamp(digits.or(Some(6)), TimezoneInfo::None),
        Sql::Character(_) | Sql::CharacterVarying(_) | Sql::CharVarying(_) | Sql::Nvarchar(_) => Sql::Text,
        Sql::Blob(_) | Sql::Binary(_) | Sql::Varbinary(_) => Sql::Bytea,
        Sql::Dec(digits) => Sql::Decimal(*digits),
        other => other.clone(),
    };
    let expr = Box::new(ast::Expr::value(ast::Value::Null));
    let cast = ast::Expr::Cast { kind: CastKind::Cast, expr, data_type: known, array: false, format: None };
    match SqlToRel::new(context).sql_to_expr(cast, &DFSchema::empty(), &mut PlannerContext::new()) {
        Err(datafusion::error::DataFusionError::NotImplemented(_)) => refuse!("the type {name} is not supported"),
        planned => Ok(planned?.get_type(&DFSchema::empty())?),
    }
}

pub(super) fn cast(
    environment: &dyn Environment,
    value: Expr,
    to: &ast::DataType,
    may_give_null: bool,
) -> Result<Expr> {
    let typer = typer(environment);
    let convert = |value, to: &DataType| if may_give_null { typer.try_cast(value, to) } else { typer.cast(value, to) };
    let from = typer.type_of(&value)?;
    let wanted = match (data_type(to, environment.context())?, &from) {
        // `TIMESTAMPTZ` names no zone, so a time that has a zone keeps it.
        (DataType::Timestamp(unit, Some(_)), DataType::Timestamp(_, zone @ Some(_))) => {
            DataType::Timestamp(unit, zone.clone())
        }
        (wanted, _) => wanted,
    };
    match wanted {
        // An integer is interpreted as seconds since 1970.
        DataType::Timestamp(TimeUnit::Nanosecond, zone) if from == DataType::Int64 => {
            let seconds = convert(value, &DataType::Timestamp(TimeUnit::Second, zone.clone()))?;
            convert(seconds, &DataType::Timestamp(TimeUnit::Nanosecond, zone))
        }
        DataType::Timestamp(_, zone) if matches!(to, ast::DataType::Timestamp(None, _)) => {
            let unit = default_timestamp(&value, &from);
            convert(value, &DataType::Timestamp(unit, zone))
        }
        wanted => convert(value, &wanted),
    }
}
