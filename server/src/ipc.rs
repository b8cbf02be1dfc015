//! Rows as clients send them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::{StreamDecoder, StreamReader};
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;

use crate::Result;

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
pub(crate) fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0)).sum()
}

/// One Arrow IPC stream.
pub(crate) fn encode(schema: &Schema, batches: &[RecordBatch]) -> Result<Bytes> {
    let mut writer = StreamWriter::try_new(
        Vec::with_capacity(batches.iter().map(batch_bytes).sum::<usize>() * 65 / 64 + 4096),
        schema,
    )?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    Ok(writer.into_inner()?.into())
}
