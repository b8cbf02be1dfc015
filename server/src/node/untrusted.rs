//! Decodes Arrow that a client sends, within limits. A message of a few bytes can expand to terabytes: through
//! compression, through nulls and run-end encoding, which take no bytes, or through many rows that share one long
//! value.

use arrow::array::{Array, AsArray, RecordBatch, make_array};
use arrow::compute::kernels::length::length;
use arrow::compute::{cast, max, take};
use arrow::datatypes::{DataType, Int64Type};
use arrow::ipc::root_as_message;
use backsight_intake::{Chunk, Places};
use backsight_proto::LoadRows;
use bytes::Bytes;

use crate::{Error, Result, ipc};

/// The most values in one message of rows.
pub(super) const ROW_VALUES: u64 = 1 << 26;
/// The most values in a statement's parameters. It is lower than `ROW_VALUES` because each row of parameters is planned
/// as a statement of its own.
pub(super) const PARAMETER_VALUES: u64 = 1 << 22;

/// The maximum size of one batch after expansion, when every row has its own copy of any shared value.
const EXPANDED_BYTES: u64 = 1 << 30;

/// Checks a message's header before its body is decoded. Returns its count of values, and the size of its body.
pub(super) fn check_header(header: &[u8], most_values: u64) -> Result<(u64, usize), String> {
    let message = root_as_message(header).map_err(|_| "it is malformed")?;
    let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    if batch.is_some_and(|batch| batch.compression().is_some()) {
        return Err("it is compressed, and a node takes only plain Arrow".into());
    }
    let lengths = batch.and_then(|batch| batch.nodes()).into_iter().flatten().map(|node| node.length().unsigned_abs());
    match lengths.fold(0, u64::saturating_add).max(batch.map_or(0, |batch| batch.length().unsigned_abs())) {
        values if values > most_values => Err(format!("it has more than the limit of {most_values} values")),
        values => Ok((values, usize::try_from(message.bodyLength()).map_err(|_| "it is malformed")?)),
    }
}

pub(super) fn check_size(batch: &RecordBatch) -> Result<(), String> {
    match batch.columns().iter().map(|column| expanded(column)).fold(0, u64::saturating_add) {
        ..=EXPANDED_BYTES => Ok(()),
        _ => Err("a batch expands to more than the limit of 1 GiB; send smaller ones".into()),
    }
}

/// The batches of an IPC stream.
pub(super) fn decode(stream: Bytes, most_values: u64) -> Result<Vec<RecordBatch>, String> {
    let mut rest = &stream[..];
    let mut values = 0;
    while let Some((size, after)) = rest.strip_prefix(&[0xff; 4]).unwrap_or(rest).split_first_chunk()
        && let Some((header @ [_, ..], after)) = after.split_at_checked(u32::from_le_bytes(*size) as usize)
    {
        let (more, body) = check_header(header, most_values)?;
        values += more;
        if values > most_values {
            return Err(format!("it has more than the limit of {most_values} values"));
        }
        rest = after.get(body..).unwrap_or_default();
    }
    let batches = ipc::decode(stream).map_err(|error| error.to_string())?;
    batches.iter().try_for_each(check_size).map(|()| batches)
}

/// The batches of a `LoadRows` message, each with the positions of its rows in their file.
pub(super) fn chunks(rows: LoadRows) -> Result<Vec<Chunk>> {
    let source = if rows.source.is_empty() { "the rows" } else { &rows.source };
    let mut done = 0;
    let batches = decode(rows.arrow_ipc, ROW_VALUES)
        .map_err(|cause| Error::mistake(format_args!("{source}: not an Arrow IPC stream that a node takes"), cause))?;
    let chunk = |batch: RecordBatch| {
        let places = match rows.lines.get(done..done + batch.num_rows()).filter(|_| !rows.lines.is_empty()) {
            Some(lines) => Places::Lines(lines.to_vec()),
            None => Places::Rows { before: rows.rows_before.saturating_add(done as u64) },
        };
        done += batch.num_rows();
        Chunk { source: source.into(), batch, places }
    };
    Ok(batches.into_iter().map(chunk).collect())
}

/// An approximate upper bound on an array's size after expansion, when every row has its own copy of any shared value.
fn expanded(array: &dyn Array) -> u64 {
    let data = array.to_data();
    let rows = array.len() as u64;
    let children =
        || data.child_data().iter().map(|child| expanded(&make_array(child.clone()))).fold(0, u64::saturating_add);
    let lengths = |values: &dyn Array| {
        length(values)
            .and_then(|lengths| cast(&lengths, &DataType::Int64))
            .ok()
            .filter(|_| !values.data_type().is_nested())
    };
    let total =
        |lengths: &dyn Array| lengths.as_primitive::<Int64Type>().iter().flatten().map(i64::unsigned_abs).sum::<u64>();
    let widest = |values: &dyn Array| match (values.data_type().primitive_width(), lengths(values)) {
        (Some(width), _) => width as u64,
        (None, Some(lengths)) => max(lengths.as_primitive::<Int64Type>()).unwrap_or(0).unsigned_abs(),
        (None, None) => expanded(values),
    };
    let values = match array.data_type() {
        DataType::Utf8View | DataType::BinaryView => lengths(array).map_or(0, |lengths| total(&lengths)),
        DataType::Dictionary(..) => {
            let keys = array.as_any_dictionary().keys();
            let values = array.as_any_dictionary().values();
            let taken = lengths(values).and_then(|lengths| take(&lengths, keys, None).ok());
            taken.map_or_else(|| rows.saturating_mul(widest(values)), |lengths| total(&lengths))
        }
        DataType::RunEndEncoded(..) => {
            rows.saturating_mul(data.child_data().last().map_or(0, |values| widest(&make_array(values.clone()))))
        }
        DataType::ListView(_) | DataType::LargeListView(_) | DataType::Union(..) => rows.saturating_mul(children()),
        nested if nested.is_nested() => children(),
        _ => data.get_slice_memory_size().unwrap_or(0) as u64,
    };
    values.saturating_add(rows)
}
