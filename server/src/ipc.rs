//! Encodes and decodes Arrow IPC streams, the format of batches in gRPC messages and in jobs' temporary files.
//!
//! Streams from a client must go through `node::untrusted`, which bounds their size.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::{StreamDecoder, StreamReader};
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;

use crate::Result;

/// The batches of a stream. `StreamDecoder` allocates only for bytes that are present, whatever lengths the stream
/// claims. It panics on some malformed streams, so the panic is caught.
pub(crate) fn decode(bytes: Bytes) -> Result<Vec<RecordBatch>, ArrowError> {
    let decode = || {
        let mut decoder = StreamDecoder::new();
        let mut buffer = Buffer::from(bytes);
        let mut batches = Vec::new();
        while !buffer.is_empty() {
            batches.extend(decoder.decode(&mut buffer)?);
        }
        decoder.finish().map(|()| batches)
    };
    catch_unwind(AssertUnwindSafe(decode)).unwrap_or_else(|_| Err(ArrowError::IpcError("it is malformed".into())))
}

/// The schema of a stream. Use it only on streams that a node wrote.
pub(crate) fn decode_schema(bytes: &[u8]) -> Result<SchemaRef> {
    Ok(StreamReader::try_new(bytes, None)?.schema())
}

/// The size in bytes of a batch's rows. For a slice, only the sliced part of each shared buffer is counted.
pub(crate) fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0)).sum()
}

/// Encodes the batches as one stream.
pub(crate) fn encode(schema: &Schema, batches: &[RecordBatch]) -> Result<Bytes> {
    let mut writer = StreamWriter::try_new(
        Vec::with_capacity(batches.iter().map(batch_bytes).sum::<usize>() * 65 / 64 + 4096),
        schema,
    )?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    Ok(writer.into_inner()?.into())
}
