//! Exposes jobs through Flight. A job's status becomes a `FlightInfo`, with a ticket for each of the job's outputs.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow_flight::{FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, PollInfo, Ticket};
use backsight_client::{file_batch, file_schema};
use backsight_proto::flight::{JOBS, JobOutput, JobState, JobStatus, file_ticket};
use backsight_proto::limits::STREAMED_BYTES;
use backsight_store::{Content, Store};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::json;
use tonic::Status;

use super::{Items, encode_schema};
use crate::error::status;
use crate::node::{Node, results};
use crate::{Error, Result};

pub(super) fn is_job(descriptor: &FlightDescriptor) -> bool {
    descriptor.path.first().is_some_and(|first| first == JOBS)
}

pub(super) async fn poll(node: &Node, descriptor: FlightDescriptor) -> Result<PollInfo, Status> {
    let job = node.jobs.poll(&descriptor.path).await?;
    let (next, progress) = match job.state {
        JobState::Running => {
            (Some(FlightDescriptor::new_path(job.poll.clone())), job.tasks_done as f64 / job.tasks_total.max(1) as f64)
        }
        _ => (None, 1.0),
    };
    Ok(PollInfo {
        info: Some(info(descriptor, &job)?),
        flight_descriptor: next,
        progress: Some(progress),
        expiration_time: None,
    })
}

/// A job's status as a `FlightInfo`, with an endpoint for each output, in the order in which the status lists them.
fn info(descriptor: FlightDescriptor, job: &JobStatus) -> Result<FlightInfo, Status> {
    let endpoint =
        |output: &JobOutput| FlightEndpoint::new().with_ticket(Ticket::new(file_ticket(&job.id, &output.path)));
    let info = FlightInfo::new().with_descriptor(descriptor).with_app_metadata(json!(job).to_string());
    Ok(FlightInfo {
        schema: encode_schema(&file_schema())?,
        endpoint: job.outputs.iter().map(endpoint).collect(),
        ..info
    })
}

/// Streams the job output that a ticket names, or returns `None` for any other kind of ticket.
pub(super) async fn redeem(node: &Node, ticket: &[u8]) -> Result<Option<Items<FlightData>>> {
    let steps = str::from_utf8(ticket).ok().and_then(|ticket| ticket.splitn(3, '/').collect_tuple());
    let Some((form @ ("files" | "rows"), id, path)) = steps else { return Ok(None) };
    let content = node.jobs.output(id, path).await?;
    let (schema, batches) = if form == "rows" {
        rows(&node.store, &content, path).await?
    } else {
        (file_schema(), bytes(&node.store, &content))
    };
    Ok(Some(results::flight_data(schema, batches).boxed()))
}

fn bytes(store: &Store, content: &Content) -> Items<RecordBatch> {
    // Put at most half a message's worth of the file in each batch. Encoding adds a little to a batch's size, and the
    // result must still fit in one message.
    let batches = |piece: Bytes| {
        stream::iter(
            piece
                .chunks(STREAMED_BYTES / 2)
                .map(|data| file_batch(piece.slice_ref(data)).map_err(status))
                .collect_vec(),
        )
    };
    store.contents().read(content).map_ok(batches).map_err(status).try_flatten().boxed()
}

async fn rows(store: &Store, content: &Content, path: &str) -> Result<(Arc<Schema>, Items<RecordBatch>)> {
    if content.rows().is_none() {
        return Err(Error::Mistake(format!("{path} is not Parquet, so it can be read only as a file")));
    }
    let file = Bytes::from(store.contents().read(content).try_collect::<Vec<_>>().await?.concat());
    let unreadable = |error| Error::fault(format_args!("read {path}"), error);
    let reader = ParquetRecordBatchReaderBuilder::try_new(file).map_err(unreadable)?.with_batch_size(16 << 10);
    let schema = Arc::clone(reader.schema());
    let reader = reader.build().map_err(unreadable)?;
    Ok((schema, stream::iter(reader).map_err(status).boxed()))
}
