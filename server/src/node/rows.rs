//! Rows as clients send them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::{StreamDecoder, StreamReader};
use arrow::ipc::writer::StreamWriter;
use backsight_intake::{Chunk, Places};
use backsight_proto::LoadRows;
use bytes::Bytes;

use super::untrusted;
use crate::{Error, Result};

/// The batches of a message, each with the places of its rows.
pub(super) fn chunks(rows: LoadRows) -> Result<Vec<Chunk>> {
    let (source, mut done) = (if rows.source.is_empty() { "the rows" } else { &rows.source }, 0);
    let batches = untrusted::decode(rows.arrow_ipc, untrusted::ROW_VALUES)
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

/// This decoder allocates only for bytes that it has, whatever lengths they claim. It does panic on some.
pub(crate) fn decode(bytes: Bytes) -> Result<Vec<RecordBatch>, ArrowError> {
    let decode = || {
        let (mut decoder, mut buffer, mut batches) = (StreamDecoder::new(), Buffer::from(bytes), Vec::new());
        while !buffer.is_empty() {
            batches.extend(decoder.decode(&mut buffer)?);
        }
        decoder.finish().map(|()| batches)
    };
    catch_unwind(AssertUnwindSafe(decode)).unwrap_or_else(|_| Err(ArrowError::IpcError("it is malformed".into())))
}

/// The columns of a stream that a node wrote.
pub(crate) fn decode_schema(bytes: &[u8]) -> Result<SchemaRef> {
    Ok(StreamReader::try_new(bytes, None)?.schema())
}

/// The bytes of a batch's own rows, whatever buffers it shares.
pub(crate) fn size(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0)).sum()
}

/// One Arrow IPC stream.
pub(crate) fn encode(schema: &Schema, batches: &[RecordBatch]) -> Result<Bytes> {
    let mut writer =
        StreamWriter::try_new(Vec::with_capacity(batches.iter().map(size).sum::<usize>() * 65 / 64 + 4096), schema)?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    Ok(writer.into_inner()?.into())
}
