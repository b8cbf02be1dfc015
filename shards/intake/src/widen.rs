//! Finds one schema for several files whose column types were inferred separately.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Schema, SchemaRef};

/// Returns the columns of the first schema that is not empty. Each column's type is widened to also fit the columns of
/// the same name in the other schemas. Names are compared ignoring letter case.
pub fn common_schema(schemas: &[SchemaRef]) -> Option<SchemaRef> {
    let widen = |field: &Arc<Field>| {
        let namesakes = schemas
            .iter()
            .flat_map(|schema| schema.fields())
            .filter(|other| other.name().to_lowercase() == field.name().to_lowercase());
        let data_type = namesakes.fold(field.data_type().clone(), |wide, other| wider(wide, other.data_type()));
        Field::clone(field).with_data_type(data_type).with_nullable(true)
    };
    let first = schemas.iter().find(|schema| !schema.fields().is_empty())?;
    Some(Arc::new(Schema::new(Vec::from_iter(first.fields().iter().map(widen)))))
}

/// Returns a type that holds the values of both `a` and `b`. If there is none, returns `a`, and a value that does not
/// fit is refused later, with its file and row.
fn wider(a: DataType, b: &DataType) -> DataType {
    use DataType::*;
    let places = |data_type: &DataType| match data_type {
        Decimal128(_, scale) => Some(*scale),
        other => other.is_integer().then_some(0),
    };
    match (&a, b) {
        _ if a == *b => a,
        (Null, _) => b.clone(),
        (_, Utf8) if !a.is_nested() => Utf8,
        (Timestamp(unit, zone), Timestamp(other, _)) => Timestamp(*unit.max(other), zone.clone()),
        _ if a.is_integer() && b.is_integer() => Int64,
        _ if a.is_numeric() && b.is_numeric() => {
            places(&a).zip(places(b)).map_or(Float64, |(a, b)| Decimal128(DECIMAL128_MAX_PRECISION, a.max(b)))
        }
        _ => a,
    }
}
