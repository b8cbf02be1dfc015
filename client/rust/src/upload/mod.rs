//! Streams a load or an import to the server, which commits it at the end or not at all.
//!
//! A *content* is the bytes of a file, which an artifact can hold. A *step* is one message of the stream: the start,
//! some rows, a piece of a content, or the finish.

mod journal;
mod pieces;

use std::pin::pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use backsight_proto::limits::STREAMED_BYTES;
use backsight_proto::load_request::Step;
use backsight_proto::{
    ImportRequest, ImportResponse, ImportStart, LoadContent, LoadFinish, LoadRequest, LoadResponse, LoadStart,
    import_request,
};
use futures::{StreamExt, stream};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::mpsc;
use tokio::task::{JoinError, JoinHandle};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Request;
use tracing::Instrument;

use self::journal::Journal;
use self::pieces::Pieces;
use crate::{Client, ClientError};

/// How many messages may queue for the server before the sender has to wait.
const QUEUED_MESSAGES: usize = 4;

/// The source name that error messages use for rows sent with [`Upload::batch`].
const BATCH_SOURCE: &str = "input";

/// A load in progress. Send a file's bytes with `content` before any row that names the file in its `content_file`
/// column.
pub type Load = Upload<LoadResponse>;

/// An import in progress. To record a file as the source of some rows, send its bytes with `content` after those rows.
pub type Import = Upload<ImportResponse>;

/// A write in progress. Nothing is committed before [`finish`](Self::finish), so dropping the upload abandons it.
///
/// The methods wait while the server is behind. If one fails or is cancelled, the upload is over and all later calls
/// fail.
#[derive(Debug)]
pub struct Upload<R> {
    steps: mpsc::Sender<Step>,
    call: JoinHandle<Result<R, ClientError>>,
    /// Why the upload cannot continue. Each method sets this to `Interrupted` while it runs, so that cancelling the
    /// method halfway through a message leaves the upload failed.
    failure: Option<ClientError>,
    batch_rows: u64,
}

impl Load {
    pub(crate) fn of_records(client: Client, start: LoadStart) -> Self {
        Self::begin(client, move |client, steps| {
            let start = stream::iter([Step::Start(start.clone())]);
            let requests = steps.map(|steps| start.chain(steps).map(|step| LoadRequest { step: Some(step) }));
            async move { client.reply(client.stub().load(requests).await) }
        })
    }
}

impl Import {
    pub(crate) fn of_table(client: Client, start: ImportStart) -> Self {
        let step = |step| match step {
            Step::Content(piece) => Some(import_request::Step::Content(piece)),
            Step::Rows(rows) => Some(import_request::Step::Rows(rows)),
            Step::Finish(finish) => Some(import_request::Step::Finish(finish)),
            Step::Start(_) => None,
        };
        Self::begin(client, move |client, steps| {
            let start = stream::iter([Some(import_request::Step::Start(start.clone()))]);
            let requests = steps.map(|steps| start.chain(steps.map(step)).map(|step| ImportRequest { step }));
            async move { client.reply(client.stub().import(requests).await) }
        })
    }
}

impl<R: Send + 'static> Upload<R> {
    fn begin<F>(client: Client, call: impl Fn(Client, Request<ReceiverStream<Step>>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<R, ClientError>> + Send + 'static,
    {
        let (steps, mut fresh) = mpsc::channel(QUEUED_MESSAGES);
        let attempts = async move {
            let mut attempts = client.policy.begin();
            let mut journal = Journal::new(client.policy.retries > 0);
            loop {
                let (sender, queue) = mpsc::channel(1);
                let outcome = tokio::select! {
                    outcome = call(client.clone(), attempts.request(queue.into())) => outcome,
                    Err(error) = journal.feed(&mut fresh, sender) => return Err(error),
                };
                let error = match outcome {
                    Err(error) if journal.can_replay() => error,
                    ended => return ended,
                };
                attempts.back_off(error).await?;
            }
        };
        // Run the call in a separate task, so that the server can work while the caller prepares the next rows.
        Self { steps, call: tokio::spawn(attempts.in_current_span()), failure: None, batch_rows: 0 }
    }
}

impl<R> Upload<R> {
    /// Uploads all the bytes of `reader` as a file called `name`.
    pub async fn content(&mut self, name: &str, reader: impl AsyncRead) -> Result<(), ClientError> {
        self.enter()?;
        let sent = self.send_content(name, reader).await;
        self.leave(sent)
    }

    /// Sends rows, in as many messages as they need.
    ///
    /// The other arguments let the server report where a bad row is. `source` names the file, and `lines` has each
    /// row's line number. For a format without lines, leave `lines` empty and set `rows_before` to the number of rows
    /// in the file before this batch.
    pub async fn rows(
        &mut self,
        source: &str,
        batch: &RecordBatch,
        lines: Vec<u64>,
        rows_before: u64,
    ) -> Result<(), ClientError> {
        self.enter()?;
        let sent = self.send_rows(Pieces::new(source, batch, &lines, rows_before)).await;
        self.leave(sent)
    }

    /// Sends rows that do not come from a file. Error messages identify such a row by its number, which keeps counting
    /// from one call of this method to the next.
    pub async fn batch(&mut self, batch: &RecordBatch) -> Result<(), ClientError> {
        self.rows(BATCH_SOURCE, batch, Vec::new(), self.batch_rows).await?;
        self.batch_rows += batch.num_rows() as u64;
        Ok(())
    }

    /// Commits what was sent. If this call is cancelled, or the connection is lost and every retry fails, the load may
    /// still have been committed.
    pub async fn finish(mut self) -> Result<R, ClientError> {
        self.enter()?;
        self.send(Step::Finish(LoadFinish {})).await?;
        // Dropping the sender ends the request stream, which a server may be waiting for.
        self.steps = mpsc::channel(1).0;
        outcome((&mut self.call).await)
    }

    fn enter(&mut self) -> Result<(), ClientError> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.failure = Some(ClientError::Interrupted);
        Ok(())
    }

    fn leave(&mut self, result: Result<(), ClientError>) -> Result<(), ClientError> {
        self.failure = result.clone().err();
        result
    }

    async fn send_content(&mut self, name: &str, reader: impl AsyncRead) -> Result<(), ClientError> {
        let mut reader = pin!(reader);
        loop {
            let mut data = Vec::new();
            let mut piece = reader.as_mut().take(STREAMED_BYTES as u64);
            let read = tokio::select! {
                biased;
                ended = &mut self.call => return Err(refusal(ended)),
                read = piece.read_to_end(&mut data) => read,
            };
            read.map_err(|cause| ClientError::Content { name: name.to_owned(), cause: Arc::new(cause) })?;
            let last = data.len() < STREAMED_BYTES;
            self.send(Step::Content(LoadContent { name: name.to_owned(), data: data.into(), last })).await?;
            if last {
                return Ok(());
            }
        }
    }

    async fn send_rows(&mut self, pieces: Pieces<'_>) -> Result<(), ClientError> {
        for piece in pieces {
            self.send(Step::Rows(piece?)).await?;
        }
        Ok(())
    }

    async fn send(&mut self, step: Step) -> Result<(), ClientError> {
        tokio::select! {
            biased;
            ended = &mut self.call => Err(refusal(ended)),
            // If the send fails, the gRPC call is about to end, and the branch above will return the call's error.
            Ok(()) = self.steps.send(step) => Ok(()),
        }
    }
}

impl<R> Drop for Upload<R> {
    fn drop(&mut self) {
        self.call.abort();
    }
}

type Ended<R> = Result<Result<R, ClientError>, JoinError>;

fn outcome<R>(ended: Ended<R>) -> Result<R, ClientError> {
    // An in-process service runs on the upload's task, so report a panic in that task as a server error.
    ended.unwrap_or_else(|error| Err(ClientError::Server(tonic::Status::internal(format!("the load failed: {error}")))))
}

/// The error of a call that ended before `finish` was sent.
fn refusal<R>(ended: Ended<R>) -> ClientError {
    outcome(ended).err().unwrap_or_else(|| ClientError::protocol("it came before the end of the load"))
}
