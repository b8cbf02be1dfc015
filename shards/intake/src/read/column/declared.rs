//! The types that `--types` names.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};

#[derive(Clone, Debug, PartialEq)]
pub(in crate::read) enum DeclaredType {
    Exactly(DataType),
    /// A decimal whose scale is the most decimal places of any cell.
    Decimal,
    /// A timestamp in the unit that the cells need, with a zone if they have one.
    Timestamp,
    Json,
}

impl DeclaredType {
    pub const NAMES: &str =
        "one of text, int, decimal, decimal(P,S) with P up to 38, float, bool, date, time, timestamp and json";

    pub fn parse(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase().replace(' ', "");
        Some(match name.as_str() {
            "text" | "string" | "varchar" | "utf8" => Self::Exactly(DataType::Utf8),
            "int" | "integer" | "bigint" | "int64" => Self::Exactly(DataType::Int64),
            "float" | "double" | "float64" => Self::Exactly(DataType::Float64),
            "bool" | "boolean" => Self::Exactly(DataType::Boolean),
            "date" => Self::Exactly(DataType::Date32),
            "time" => Self::Exactly(DataType::Time64(TimeUnit::Microsecond)),
            "decimal" | "numeric" => Self::Decimal,
            "timestamp" | "datetime" => Self::Timestamp,
            "json" => Self::Json,
            _ => {
                let sizes = name.strip_prefix("decimal(").or(name.strip_prefix("numeric("))?.strip_suffix(')')?;
                let (precision, scale) = sizes.split_once(',').unwrap_or((sizes, "0"));
                let (precision, scale): (u8, u8) = (precision.parse().ok()?, scale.parse().ok()?);
                let fits = (1..=DECIMAL128_MAX_PRECISION).contains(&precision) && scale <= precision;
                fits.then_some(Self::Exactly(DataType::Decimal128(precision, scale as i8)))?
            }
        })
    }
}

/// Returns the name to use for a type in messages.
pub(super) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Utf8 => "text",
        DataType::Int64 => "integer",
        DataType::Float64 => "float",
        DataType::Decimal128(..) => "decimal",
        DataType::Boolean => "boolean",
        DataType::Date32 => "date",
        DataType::Timestamp(..) => "timestamp",
        other => return crate::error::printable(&other.to_string()),
    }
    .to_owned()
}

/// The type of a column's values, looking through any dictionary encoding.
pub(super) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => value_type(values),
        other => other,
    }
}
