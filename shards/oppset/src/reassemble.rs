//! Joins the per-batch results of a user's computation back together. The results identify oppsets, orders and rows by
//! their positions within a batch. This module replaces those positions with ids that are valid across the whole
//! dataset.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::compute::{interleave_record_batch, take_record_batch};
use arrow::datatypes::{Field, Int64Type, Schema};
use itertools::Itertools;

use crate::{OppsetError, Result};

/// How many rows of the result are built at a time.
const CHUNK_ROWS: usize = 16 << 10;

/// Describes a row of the results, for an error message.
pub type Place<'a> = &'a dyn Fn(usize) -> String;

fn position(keys: &Int64Array, row: usize, name: &str, count: i64, place: Place) -> Result<u64> {
    let problem = match keys.is_valid(row).then(|| keys.value(row)) {
        Some(key) if (0..count).contains(&key) => return Ok(key.cast_unsigned()),
        Some(key) => {
            format!("{name} is {key}, but there are only {count}, counted from 0; are the files in batch order?")
        }
        None => format!("{name} is empty"),
    };
    Err(OppsetError::Input(format!("{}: {problem}", place(row))))
}

/// Looks up `global_oppset_id, date, sym, order_id` for each result that is keyed by `local_oppset_id` and
/// `local_order_idx`.
///
/// `oppsets` has the batch's `global_oppset_id, date, sym, ord_start, ord_end`, none with nulls.
pub fn by_order(
    oppsets: &RecordBatch,
    order_ids: &[i64],
    [locals, orders]: [&Int64Array; 2],
    place: Place,
) -> Result<RecordBatch> {
    let [starts, ends] = [3, 4].map(|column| oppsets.column(column).as_primitive::<Int64Type>());
    let find = |row| {
        let local = position(locals, row, "local_oppset_id", oppsets.num_rows() as i64, place)?;
        let ids = order_ids
            .get(starts.value(local as usize) as usize..ends.value(local as usize) as usize)
            .unwrap_or_default();
        Ok((local, ids[position(orders, row, "local_order_idx", ids.len() as i64, place)? as usize]))
    };
    let (locals, ids): (Vec<_>, Vec<_>) = (0..locals.len()).map(find).collect::<Result<_>>()?;
    let ids =
        RecordBatch::try_from_iter_with_nullable([("order_id", Arc::new(Int64Array::from(ids)) as ArrayRef, true)])?;
    with_values(&take_record_batch(&oppsets.project(&[0, 1, 2])?, &UInt64Array::from(locals))?, &ids, place)
}

/// Looks up the input row of each of the user's results. `rows` is the batch's `rows_with_index` table, and
/// `batch_rows` holds each result's position in that table.
pub fn by_row(rows: &RecordBatch, batch_rows: &Int64Array, place: Place) -> Result<RecordBatch> {
    let positions =
        (0..batch_rows.len()).map(|row| position(batch_rows, row, "batch_row", rows.num_rows() as i64, place));
    Ok(take_record_batch(rows, &UInt64Array::from(positions.collect::<Result<Vec<_>>>()?))?)
}

/// Returns the columns of `keys`, followed by those of `values`. If a column of `values` has the same name as a column
/// of `keys`, the two must be equal, and only the one from `keys` is kept.
pub fn with_values(keys: &RecordBatch, values: &RecordBatch, place: Place) -> Result<RecordBatch> {
    let mut fields = keys.schema().fields().to_vec();
    let mut columns = keys.columns().to_vec();
    for (field, column) in values.schema_ref().fields().iter().zip(values.columns()) {
        match keys.column_by_name(field.name()) {
            Some(key) if key == column => {}
            Some(_) => {
                return Err(OppsetError::Input(format!(
                    "{}: the output has a column {} of its own; rename this one",
                    place(0),
                    field.name()
                )));
            }
            None => {
                fields.push(Arc::new(Field::clone(field).with_nullable(true)));
                columns.push(Arc::clone(column));
            }
        }
    }
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}

/// Sorts the rows of `batches` stably by their first column, `global_oppset_id`. The batches must have one schema.
pub fn sorted(batches: &[RecordBatch]) -> impl Iterator<Item = Result<RecordBatch>> {
    let ids = batches.iter().enumerate().flat_map(|(at, batch)| {
        (0..)
            .zip(batch.column(0).as_primitive::<Int64Type>().values())
            .map(move |(row, id): (u32, _)| (*id, at as u32, row))
    });
    let order = ids.sorted_unstable().collect_vec();
    let batches = batches.iter().collect_vec();
    (0..order.len()).step_by(CHUNK_ROWS).map(move |start| {
        let places = order[start..].iter().take(CHUNK_ROWS).map(|(_, at, row)| (*at as usize, *row as usize));
        Ok(interleave_record_batch(&batches, &places.collect_vec())?)
    })
}
