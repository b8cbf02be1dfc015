//! Which columns a table may have, and how incoming rows are converted to those columns.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use itertools::Itertools;

use crate::limits::check_name;
use crate::{Result, StoreError};

/// A key of field metadata. It marks a column that is not stored, but is computed by casting another column. The
/// metadata value is the name of that other column.
pub const SAME_AS: &str = "backsight.same_as";

const EXTENSION: &str = "ARROW:extension:name";
const MAX_COLUMNS: usize = 4096;

pub(crate) fn encode(schema: &Schema) -> Result<Bytes> {
    let encoded = StreamWriter::try_new(Vec::new(), schema).and_then(StreamWriter::into_inner);
    encoded.map(Bytes::from).map_err(|error| StoreError::unavailable("encode a schema", error))
}

pub(crate) fn decode(bytes: &[u8]) -> Result<SchemaRef> {
    StreamReader::try_new(bytes, None)
        .map(|reader| reader.schema())
        .map_err(|error| StoreError::damaged("a table's schema", error))
}

/// Returns the schema that a new table gets for rows with the schema `given`. Every column becomes nullable, and
/// alternative Arrow encodings, such as dictionaries, become the ordinary type for their values.
pub fn storable_schema(given: &Schema) -> Result<SchemaRef> {
    let refused = |problem: String| Err(StoreError::Refused(problem));
    if !(1..=MAX_COLUMNS).contains(&given.fields().len()) {
        return refused(format!("a table has 1 to {MAX_COLUMNS} columns, not {}", given.fields().len()));
    }
    if let Some(name) = given.fields().iter().map(|field| field.name()).duplicates().next() {
        return refused(format!("two columns are named `{name}`"));
    }
    let mut fields = Vec::new();
    for field in given.fields() {
        check_name("a column's name", field.name())?;
        if field.name().starts_with('$') {
            return refused(format!("column `{}`: a name may not start with $", field.name()));
        }
        let Some(data_type) = plain(field.data_type()) else {
            return refused(format!(
                "column `{}`: Parquet cannot hold {}; cast it to text",
                field.name(),
                field.data_type()
            ));
        };
        let extension = field.metadata().get_key_value(EXTENSION).filter(|(_, name)| *name == "arrow.json");
        let metadata: HashMap<_, _> = extension.into_iter().map(|(key, name)| (key.clone(), name.clone())).collect();
        fields.push(Field::new(field.name(), data_type, true).with_metadata(metadata));
    }
    Ok(Arc::new(Schema::new(fields)))
}

fn plain(data_type: &DataType) -> Option<DataType> {
    use DataType::*;
    let child = |field: &Field| Some(Arc::new(Field::new(field.name(), plain(field.data_type())?, true)));
    Some(match data_type {
        Null | LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView => Binary,
        Decimal32(precision, scale) | Decimal64(precision, scale) => plain(&Decimal128(*precision, *scale))?,
        Decimal128(_, scale) | Decimal256(_, scale) if *scale < 0 => return None,
        Dictionary(_, values) => plain(values)?,
        RunEndEncoded(_, values) => plain(values.data_type())?,
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            DataType::new_list(plain(item.data_type())?, true)
        }
        Struct(fields) if !fields.is_empty() => Struct(fields.iter().map(|field| child(field)).collect::<Option<_>>()?),
        Map(entries, _) => plain(entries.data_type()).map(|_| data_type.clone())?,
        Struct(_) | Union(..) | Interval(_) => return None,
        other => other.clone(),
    })
}

/// Converts a batch to the schema of `table`. Columns are matched by name, and cast only where that loses nothing. For
/// error messages, `source` names the input and `place` names a row in it.
pub fn fit_batch(
    batch: &RecordBatch,
    table: &SchemaRef,
    source: &str,
    place: impl Fn(usize) -> String,
) -> Result<RecordBatch> {
    let given = batch.schema();
    let names = |schema: &Schema| schema.fields().iter().map(|field| field.name()).join(", ");
    if given.fields().len() != table.fields().len()
        || table.fields().iter().any(|field| given.column_with_name(field.name()).is_none())
    {
        return Err(StoreError::Refused(format!(
            "{source}: the table has the columns {}, and these rows have {}",
            names(table),
            names(&given)
        )));
    }
    let fit = |field: &Arc<Field>| {
        fit_column(&batch[field.name().as_str()], field.data_type()).map_err(|(row, problem)| {
            let place = row.map_or_else(|| source.to_owned(), &place);
            StoreError::Refused(format!("{place}: column `{}` is {}, {problem}", field.name(), field.data_type()))
        })
    };
    let columns = table.fields().iter().map(fit).try_collect()?;
    RecordBatch::try_new(Arc::clone(table), columns).map_err(|error| StoreError::Refused(error.to_string()))
}

fn fit_column(given: &ArrayRef, wanted: &DataType) -> Result<ArrayRef, (Option<usize>, String)> {
    let misfit = |_| (None, format!("and cannot take {}", given.data_type()));
    let plain = plain(given.data_type()).unwrap_or_else(|| given.data_type().clone());
    let given =
        cast_with_options(given, &plain, &CastOptions { safe: false, ..CastOptions::default() }).map_err(misfit)?;
    let has_zone = |data_type: &DataType| matches!(data_type, DataType::Timestamp(_, Some(_)));
    let is_like = (plain.is_numeric() && wanted.is_numeric())
        || (plain.is_temporal() && wanted.is_temporal() && has_zone(&plain) == has_zone(wanted));
    if plain == *wanted {
        return Ok(given);
    }
    if given.null_count() == given.len() {
        return Ok(new_null_array(wanted, given.len()));
    }
    if !is_like {
        return Err((None, format!("and cannot take {plain}")));
    }
    let fitted = cast(&given, wanted).map_err(misfit)?;
    let differs = cast(&fitted, &plain).and_then(|back| distinct(&back, &given)).map_err(misfit)?;
    match differs.values().set_indices().next() {
        Some(row) => {
            Err((Some(row), format!("and cannot hold {}", array_value_to_string(&given, row).unwrap_or_default())))
        }
        None => Ok(fitted),
    }
}
