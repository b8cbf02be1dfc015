//! Chooses one type for each *extra* column across all files. An extra column is a column that the job only copies to
//! its outputs or sorts by. Its type is inferred from each file separately, so the files may disagree.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_intake::common_schema;
use backsight_store::table::{fit_batch, storable_schema};
use itertools::Itertools;

use super::PING_ID;
use super::scan::{InputTable, ScannedFile};
use crate::{Error, Result, ipc};

/// The columns among `names` that the files have, each with a type that can hold its values in every file.
pub(super) fn extras<'a>(files: &[ScannedFile], names: impl Iterator<Item = &'a str>) -> Result<Vec<Field>> {
    let schemas: Vec<_> = files.iter().map(|file| ipc::decode_schema(&file.extras)).try_collect()?;
    let mut fields = Vec::new();
    for name in names {
        let found = files
            .iter()
            .zip(&schemas)
            .filter_map(|(file, schema)| schema.column_with_name(name).map(|(at, field)| (file.filled[at], field)));
        // The type of an all-null column is only a guess, so ignore that type unless the column is all null in every
        // file.
        let found = found.max_set_by_key(|(filled, _)| *filled).into_iter().map(|(_, field)| field).collect_vec();
        let Some(first) = found.first() else { continue };
        let lacking = files
            .iter()
            .zip(&schemas)
            .find(|(file, schema)| !file.runs.is_empty() && schema.column_with_name(name).is_none());
        if let Some((file, _)) = lacking.filter(|_| name != PING_ID) {
            return Err(Error::mistake(
                &file.name,
                format_args!("there is no column {name:?}, which other files have"),
            ));
        }
        let each = found.iter().map(|field| Arc::new(Schema::new(vec![Field::clone(field)]))).collect_vec();
        fields.push(match common_schema(&each) {
            Some(common) if !found.iter().map(|field| field.data_type()).all_equal() => {
                storable_schema(&common)?.field(0).clone()
            }
            _ => Field::clone(first),
        });
    }
    Ok(fields)
}

/// Converts a block of rows from the file `source` to `schema`, which all files of `table` share. If the block lacks an
/// extra column (one that the job only copies or sorts by), that column is filled with nulls.
pub(super) fn fit(block: &RecordBatch, table: InputTable, schema: &SchemaRef, source: &str) -> Result<RecordBatch> {
    let own = table.spilled().len();
    let extra = |field: &Arc<Field>| {
        let at = block.schema_ref().fields().iter().skip(own).position(|given| given.name() == field.name());
        match at.map(|at| block.column(own + at)) {
            None => Ok(new_null_array(field.data_type(), block.num_rows())),
            Some(given) if given.data_type() == field.data_type() => Ok(Arc::clone(given)),
            Some(given) if given.data_type().is_integer() && *field.data_type() == DataType::Utf8 => {
                Ok(cast(given, &DataType::Utf8)?)
            }
            Some(given) => {
                let given = RecordBatch::try_from_iter([(field.name(), Arc::clone(given))])?;
                let wanted = Schema::new([Arc::clone(field)]);
                Result::<_>::Ok(Arc::clone(
                    fit_batch(&given, &Arc::new(wanted), source, |_| source.to_owned())?.column(0),
                ))
            }
        }
    };
    let columns = block.columns()[..own].iter().cloned().map(Ok).chain(schema.fields()[own..].iter().map(extra));
    Ok(RecordBatch::try_new(Arc::clone(schema), columns.try_collect()?)?)
}
