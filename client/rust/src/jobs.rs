//! Jobs, over Arrow Flight: upload their inputs, submit them, follow them, and read their outputs.
//!
//! A job is a long computation on the nodes, such as netting a ledger. Its id is a hash of its inputs and parameters,
//! so submitting the same job twice runs it once.

use std::sync::Arc;

use arrow::array::{Array, AsArray, BinaryArray, RecordBatch};
use arrow::buffer::{OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::{Action, FlightDescriptor, Ticket};
use backsight_proto::flight::{
    CANCEL_JOB, FILE_COLUMN, JOBS, JobId, JobRequest, JobState, JobStatus, LIST_JOBS, Put, SUBMIT_JOB, Uploaded,
    file_ticket, rows_ticket,
};
use backsight_proto::limits::STREAMED_BYTES;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use crate::{Client, ClientError};

/// The columns of the batches that carry a file's bytes.
pub fn file_schema() -> SchemaRef {
    Arc::new(Schema::new(vec![Field::new(FILE_COLUMN, DataType::Binary, false)]))
}

/// A batch that carries some bytes of a file.
pub fn file_batch(bytes: Bytes) -> Result<RecordBatch, ArrowError> {
    let column = BinaryArray::try_new(OffsetBuffer::from_lengths([bytes.len()]), bytes.into(), None)?;
    RecordBatch::try_new(file_schema(), vec![Arc::new(column)])
}

/// Concatenates the bytes in the column of a [`file_batch`].
pub fn file_bytes(pieces: &BinaryArray) -> Bytes {
    let start = pieces.value_offsets()[0] as usize;
    let end = pieces.value_offsets()[pieces.len()] as usize;
    Bytes::from_owner(ScalarBuffer::<u8>::from(pieces.values().clone())).slice(start..end)
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, ClientError> {
    serde_json::from_slice(json).map_err(ClientError::protocol)
}

fn one_status(mut statuses: Vec<JobStatus>) -> Result<JobStatus, ClientError> {
    statuses.pop().ok_or_else(|| ClientError::protocol("it has no status"))
}

impl Client {
    /// Uploads a file as an input for a job. The node parses the file, and calls it `name` in messages.
    pub async fn upload_file(&self, name: &str, file: impl AsyncRead + Unpin + Send) -> Result<Uploaded, ClientError> {
        let read = async |mut file| {
            let mut piece = Vec::with_capacity(STREAMED_BYTES);
            let read = AsyncReadExt::take(&mut file, STREAMED_BYTES as u64).read_to_end(&mut piece).await;
            match read.map_err(|cause| ClientError::Content { name: name.to_owned(), cause: Arc::new(cause) })? {
                0 => Ok(None),
                _ => Ok(Some((file_batch(piece.into()).map_err(ClientError::protocol)?, file))),
            }
        };
        self.put(&Put::Upload { name: name.to_owned(), file: true }, file_schema(), stream::try_unfold(file, read))
            .await
    }

    async fn put(
        &self,
        command: &Put,
        schema: SchemaRef,
        batches: impl Stream<Item = Result<RecordBatch, ClientError>>,
    ) -> Result<Uploaded, ClientError> {
        let (sender, messages) = mpsc::channel(2);
        let (rows, queued) = mpsc::channel(1);
        let encoder = FlightDataEncoderBuilder::new().with_schema(schema).with_max_flight_data_size(2 * STREAMED_BYTES);
        let encoder = encoder.with_flight_descriptor(Some(FlightDescriptor::new_cmd(json!(command).to_string())));
        let mut encoded = encoder.build(ReceiverStream::new(queued));
        // A tonic request stream cannot carry an error, so `feed` and `encode` report errors through `try_join!`. An
        // error there drops the call, so the caller never gets a handle to the partial upload.
        let feed = async move {
            let mut batches = std::pin::pin!(batches);
            while let Some(batch) = batches.try_next().await?
                && rows.send(Ok(batch)).await.is_ok()
            {}
            Ok(())
        };
        let encode = async move {
            while let Some(message) = encoded.try_next().await.map_err(ClientError::protocol)?
                && sender.send(message).await.is_ok()
            {}
            Ok(())
        };
        let call = async {
            let mut results = self.reply(self.flight().do_put(ReceiverStream::new(messages)).await)?;
            results.message().await.map_err(|status| self.server.error(status))
        };
        let (_, _, result) = tokio::try_join!(feed, encode, call)?;
        parse(&result.unwrap_or_default().app_metadata)
    }

    /// Starts a job, and returns at once.
    pub async fn submit_job(&self, request: &JobRequest) -> Result<JobStatus, ClientError> {
        one_status(self.do_action(SUBMIT_JOB, request).await?)
    }

    /// Submits a job and waits for it to end, calling `progress` with each status while it runs. A job that fails is
    /// returned as an error.
    ///
    /// If the coordinating node is lost or forgets the job, the job is submitted again. It still commits only once.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use backsight_client::proto::flight::{JobInput, JobRequest};
    /// use futures::TryStreamExt;
    ///
    /// # async fn run(client: backsight_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let ledger = client.upload_file("ledger.csv", tokio::fs::File::open("ledger.csv").await?).await?;
    /// let mut request = JobRequest { kind: "net".into(), ..Default::default() };
    /// request.inputs.insert("ledger".into(), vec![JobInput::Upload(ledger.upload)]);
    /// request.parameters.insert("plan".into(), std::fs::read_to_string("plan.json")?.into());
    ///
    /// let job = client.run_job(&request, |status| println!("{} tasks done", status.tasks_done)).await?;
    /// let mut allocations = client.job_rows(&job.id, "allocations.parquet").await?;
    /// while let Some(batch) = allocations.try_next().await? {
    ///     println!("{} allocations", batch.num_rows());
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn run_job(
        &self,
        request: &JobRequest,
        mut progress: impl FnMut(&JobStatus),
    ) -> Result<JobStatus, ClientError> {
        let mut next = self.submit_job(request).await;
        let mut attempts = self.policy.begin();
        loop {
            let error = match next {
                Ok(status) if status.state == JobState::Running => {
                    progress(&status);
                    next = match self.poll_job(status.poll).await {
                        Err(error) if error.code() == Code::NotFound => self.submit_job(request).await,
                        polled => polled,
                    };
                    continue;
                }
                Ok(JobStatus { error: Some(error), .. }) => ClientError::Server(error.into()),
                Ok(done) => return Ok(done),
                Err(error) => return Err(error),
            };
            attempts.back_off(error).await?;
            next = self.submit_job(request).await;
        }
    }

    /// Waits for a job's status to change, for a few seconds at most. `poll` is [`JobStatus::poll`] of the last status
    /// seen.
    pub async fn poll_job(&self, poll: Vec<String>) -> Result<JobStatus, ClientError> {
        let polled = self
            .retrying(FlightDescriptor::new_path(poll), |request| async {
                self.reply(self.flight().poll_flight_info(request).await)
            })
            .await?;
        parse(&polled.info.unwrap_or_default().app_metadata)
    }

    /// The status of the job with this id, or with an id that starts with `id`.
    pub async fn job(&self, id: &str) -> Result<JobStatus, ClientError> {
        self.poll_job(vec![JOBS.to_owned(), id.to_owned()]).await
    }

    /// Lists the committed jobs, oldest first, and then those that are running or failed recently.
    pub async fn jobs(&self) -> Result<Vec<JobStatus>, ClientError> {
        self.do_action(LIST_JOBS, &json!({})).await
    }

    /// Cancels a job. A job that has already ended is not affected.
    pub async fn cancel_job(&self, id: &str) -> Result<JobStatus, ClientError> {
        one_status(self.do_action(CANCEL_JOB, &JobId { id: id.to_owned() }).await?)
    }

    async fn do_action(&self, action: &str, body: &impl Serialize) -> Result<Vec<JobStatus>, ClientError> {
        let results = self
            .retrying(Action::new(action, json!(body).to_string()), |request| async {
                self.reply(self.flight().do_action(request).await)
            })
            .await?;
        results.map(|result| parse(&result.map_err(|status| self.server.error(status))?.body)).try_collect().await
    }

    /// The bytes of a job's output.
    pub async fn job_file(
        &self,
        id: &str,
        path: &str,
    ) -> Result<BoxStream<'static, Result<Bytes, ClientError>>, ClientError> {
        let bytes = |batch: Result<RecordBatch, ClientError>| {
            let batch = batch?;
            let pieces = batch.columns().first().and_then(|column| column.as_binary_opt::<i32>());
            pieces.map(file_bytes).ok_or_else(|| ClientError::protocol("it holds no bytes"))
        };
        Ok(self.do_get(file_ticket(id, path)).await?.map(bytes).boxed())
    }

    /// The rows of a job's Parquet output.
    pub async fn job_rows(
        &self,
        id: &str,
        path: &str,
    ) -> Result<BoxStream<'static, Result<RecordBatch, ClientError>>, ClientError> {
        self.do_get(rows_ticket(id, path)).await
    }

    async fn do_get(
        &self,
        ticket: String,
    ) -> Result<BoxStream<'static, Result<RecordBatch, ClientError>>, ClientError> {
        let get = |request| async { self.reply(self.flight().do_get(request).await) };
        let messages = self.retrying(Ticket::new(ticket), get).await?;
        let server = self.server.clone();
        let batches = FlightRecordBatchStream::new_from_flight_data(messages.map_err(FlightError::from));
        Ok(batches.map_err(move |error| server.error(Status::from(error))).boxed())
    }
}
