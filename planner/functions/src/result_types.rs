//! Converts results to Arrow types that every client can read, with the same bytes on every platform.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef};
use arrow::error::ArrowError;
use backsight_runtime::{QueryError, Result, exec};
use itertools::Itertools;

use crate::builtin::canonical;

const EXTENSION: &str = "ARROW:extension:name";

/// The schema of a result. Every column is nullable, and a repeated name gets a numeric suffix.
pub fn schema<'a>(columns: impl IntoIterator<Item = &'a Arc<Field>>) -> SchemaRef {
    let mut taken = HashSet::new();
    let field = |field: &Arc<Field>| {
        let mut names =
            std::iter::once(field.name().clone()).chain((1..).map(|number| format!("{}_{number}", field.name())));
        let name = names.find(|name| taken.insert(name.clone())).unwrap_or_default();
        let data_type = plain(field.data_type());
        let json = field
            .metadata()
            .get_key_value(EXTENSION)
            .filter(|(_, kind)| *kind == "arrow.json" && data_type == DataType::Utf8);
        let metadata: HashMap<_, _> = json.into_iter().map(|(key, kind)| (key.clone(), kind.clone())).collect();
        Field::new(name, data_type, true).with_metadata(metadata)
    };
    Arc::new(Schema::new(columns.into_iter().map(field).collect_vec()))
}

/// The type that clients get for `data_type`. JDBC reads neither views nor dictionaries, and treats unsigned integers
/// as signed. DuckDB and Polars do not read 256-bit decimals.
fn plain(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        Null | Utf8View | LargeUtf8 => Utf8,
        BinaryView | LargeBinary => Binary,
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 | UInt64 => Int64,
        Float16 => Float32,
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        Decimal256(precision, scale) => Decimal128(*precision.min(&38), *scale.min(&38)),
        Dictionary(_, values) => plain(values),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            DataType::new_list(plain(item.data_type()), true)
        }
        Struct(fields) => {
            Struct(fields.iter().map(|field| Field::new(field.name(), plain(field.data_type()), true)).collect())
        }
        other => other.clone(),
    }
}

/// Casts the columns of `batch`, by position, to the types of `schema`. Fails if a value would change.
pub fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let conform = |(column, field): (&ArrayRef, &Arc<Field>)| {
        convert(column, field.data_type()).map_err(|_| {
            let advice = if column.data_type().is_integer() {
                "cast it to DECIMAL(20)"
            } else {
                "round it, or cast it to fewer places"
            };
            QueryError::Invalid(format!(
                "column `{}` has a value that does not fit {}; {advice}",
                field.name(),
                field.data_type()
            ))
        })
    };
    Ok(exec::batch_of(
        schema,
        batch.columns().iter().zip(schema.fields()).map(conform).try_collect()?,
        batch.num_rows(),
    )?)
}

fn convert(column: &ArrayRef, wanted: &DataType) -> Result<ArrayRef, ArrowError> {
    let cast =
        |column: &ArrayRef, to| cast_with_options(column, to, &CastOptions { safe: false, ..CastOptions::default() });
    let converted = cast(column, wanted)?;
    match (column.data_type(), converted.as_primitive_opt::<Float64Type>()) {
        (DataType::Decimal256(_, 39..), _) if !cast(&converted, column.data_type())?.eq(column) => {
            Err(ArrowError::CastError("rounded".into()))
        }
        // Which NaN an operation gives depends on the processor.
        (_, Some(floats)) if floats.values().iter().any(|value| value.is_nan()) => {
            Ok(Arc::new(floats.unary(|value| if value.is_nan() { canonical(value) } else { value }) as Float64Array))
        }
        _ => Ok(converted),
    }
}
