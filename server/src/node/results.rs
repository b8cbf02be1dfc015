//! Encodes a query's answer as messages that are small enough for any gRPC client.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::writer::StreamWriter;
use arrow_flight::FlightData;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use backsight_planner::Answer;
use backsight_proto::limits::STREAMED_BYTES;
use backsight_proto::query_response::Part;
use backsight_proto::{QueryResponse, QueryTrailer};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tonic::Status;

use crate::error::status;
use crate::{Result, ipc};

/// The messages of `Query`: a header, one Arrow IPC stream in pieces, and a trailer that marks the answer as complete.
pub(super) fn responses(answer: Answer) -> Result<impl Stream<Item = Result<QueryResponse, Status>>> {
    let header = Part::Header(answer.header.clone());
    let writer = StreamWriter::try_new(Vec::new(), &answer.schema)?;
    let next = |state: Option<(Answer, StreamWriter<Vec<u8>>, u64)>| async move {
        let Some((mut answer, mut writer, rows)) = state else { return Ok(None) };
        let batch = answer.batches.try_next().await?;
        batch.as_ref().map_or_else(|| Ok(()), |batch| writer.write(batch))?;
        if batch.is_none() {
            writer.finish()?;
        }
        let bytes = Bytes::from(std::mem::take(writer.get_mut()));
        let mut parts: Vec<_> =
            bytes.chunks(STREAMED_BYTES).map(|piece| Part::ArrowIpc(bytes.slice_ref(piece))).collect();
        parts.extend(
            batch.is_none().then(|| Part::Trailer(QueryTrailer { rows, cursor: answer.cursor.get().cloned() })),
        );
        Result::<_>::Ok(Some((parts, batch.map(|batch| (answer, writer, rows + batch.num_rows() as u64)))))
    };
    let parts =
        stream::try_unfold(Some((answer, writer, 0)), next).map_ok(|parts| stream::iter(parts).map(Ok)).map_err(status);
    Ok(stream::iter([Ok(header)]).chain(parts.try_flatten()).map_ok(|part| QueryResponse { part: Some(part) }))
}

/// Encodes batches as Flight messages. Flight sends each batch as one message, so large batches are split first.
pub(super) fn flight_data(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch, Status>> + Send + 'static,
) -> impl Stream<Item = Result<FlightData, Status>> {
    let batches = batches.map_ok(|batch| stream::iter(cut_to_size(batch)).map(Ok));
    let encoder = FlightDataEncoderBuilder::new().with_schema(schema).with_max_flight_data_size(usize::MAX);
    encoder.build(batches.map_err(FlightError::from).try_flatten()).map_err(Status::from)
}

/// Halves a batch until each piece fits in a message. The splitting in `arrow-flight` gives each piece the same number
/// of rows, so a piece can be too large when a few rows are much wider than the rest.
fn cut_to_size(batch: RecordBatch) -> Vec<RecordBatch> {
    if ipc::batch_bytes(&batch) <= STREAMED_BYTES || batch.num_rows() < 2 {
        return vec![batch];
    }
    let half = batch.num_rows() / 2;
    [batch.slice(0, half), batch.slice(half, batch.num_rows() - half)].into_iter().flat_map(cut_to_size).collect()
}
