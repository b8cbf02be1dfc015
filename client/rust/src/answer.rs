//! Reads a query's result as it streams in, and checks that it is complete.
//!
//! A result is a header, any number of Arrow IPC parts, and a trailer with the count of rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::reader::StreamDecoder;
use backsight_proto::query_response::Part;
use backsight_proto::{QueryHeader, QueryResponse, QueryTrailer};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tonic::Streaming;

use crate::ClientError;
use crate::error::ServerAddress;

/// The marker that may end an Arrow IPC stream.
const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];

/// The result of a query, read as it arrives. Dropping it cancels the query.
#[derive(Debug)]
pub struct Answer {
    parts: Streaming<QueryResponse>,
    server: ServerAddress,
    header: QueryHeader,
    schema: SchemaRef,
    decoder: StreamDecoder,
    /// Bytes received and not yet decoded.
    unread: Buffer,
    /// A batch decoded and not yet returned.
    ready: Option<RecordBatch>,
    rows: u64,
    /// The trailer, held from its arrival until the gRPC call ends.
    trailer: Option<QueryTrailer>,
    /// How the result ended, once it has.
    end: Option<Result<QueryTrailer, ClientError>>,
}

impl Answer {
    pub(crate) async fn begin(mut parts: Streaming<QueryResponse>, server: ServerAddress) -> Result<Self, ClientError> {
        let Some(Part::Header(header)) = next_part(&mut parts, &server).await? else {
            return Err(ClientError::protocol("it has no header"));
        };
        let mut answer = Self {
            parts,
            server,
            header,
            schema: Arc::new(Schema::empty()),
            decoder: StreamDecoder::new(),
            unread: Buffer::default(),
            ready: None,
            rows: 0,
            trailer: None,
            end: None,
        };
        while answer.decoder.schema().is_none() && answer.end.is_none() {
            answer.advance().await?;
        }
        answer.schema = answer.decoder.schema().ok_or_else(|| ClientError::protocol("it has no schema"))?;
        Ok(answer)
    }

    /// The snapshot that the query reads.
    pub fn snapshot(&self) -> u64 {
        self.header.snapshot
    }

    /// The id of the store, which its copies share.
    pub fn store_id(&self) -> &str {
        &self.header.store_id
    }

    /// The release of the node that answered. `None` for nodes older than 0.2.0, which do not report it.
    pub fn release(&self) -> Option<&str> {
        Some(self.header.release.as_str()).filter(|release| !release.is_empty())
    }

    /// The server's warnings about the query.
    pub fn warnings(&self) -> &[String] {
        &self.header.warnings
    }

    /// The columns, known even if there are no rows.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// The cursor of the next page. `None` if there is no next page, or if this one has not been read to its end.
    pub fn cursor(&self) -> Option<&str> {
        self.end.as_ref()?.as_ref().ok()?.cursor.as_deref()
    }

    /// The next rows, or `None` once the server has confirmed that all have arrived.
    ///
    /// After an error, every later call returns the same error. This method is cancel safe: dropping its future loses
    /// no rows.
    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>, ClientError> {
        loop {
            if let Some(batch) = self.ready.take() {
                return Ok(Some(batch));
            }
            if let Some(end) = &self.end {
                return end.as_ref().map(|_| None).map_err(Clone::clone);
            }
            if let Err(error) = self.advance().await {
                self.end = Some(Err(error));
            }
        }
    }

    /// All the remaining rows.
    pub async fn collect(&mut self) -> Result<Vec<RecordBatch>, ClientError> {
        let mut batches = Vec::new();
        while let Some(batch) = self.next_batch().await? {
            batches.push(batch);
        }
        Ok(batches)
    }

    /// The remaining rows as a stream, for callers that need no cursor.
    pub fn into_stream(self) -> BoxStream<'static, Result<RecordBatch, ClientError>> {
        stream::try_unfold(self, |mut answer| async { Ok(answer.next_batch().await?.map(|batch| (batch, answer))) })
            .boxed()
    }

    /// Decodes at most one batch from the bytes already received. If there are no such bytes, receives the next
    /// message.
    async fn advance(&mut self) -> Result<(), ClientError> {
        if !self.unread.is_empty() {
            return self.decode();
        }
        // Read on past the trailer. Stopping there would reset the stream, and hide a failure that comes after it.
        match (next_part(&mut self.parts, &self.server).await?, self.trailer.take()) {
            (Some(Part::ArrowIpc(bytes)), None) => self.unread = bytes.into(),
            (Some(Part::Trailer(trailer)), None) => self.trailer = Some(trailer),
            (None, Some(trailer)) => self.close(trailer)?,
            (Some(_), _) => return Err(ClientError::protocol("its parts are out of order")),
            (None, None) => {
                return Err(ClientError::protocol(format!("it stops after {} rows, with no trailer", self.rows)));
            }
        }
        Ok(())
    }

    fn decode(&mut self) -> Result<(), ClientError> {
        self.ready = self.decoder.decode(&mut self.unread).map_err(ClientError::protocol)?;
        self.rows += self.ready.as_ref().map_or(0, |batch| batch.num_rows() as u64);
        Ok(())
    }

    fn close(&mut self, trailer: QueryTrailer) -> Result<(), ClientError> {
        if self.decoder.schema().is_none() {
            // The decoder processes a schema only once another byte follows it. A result with no rows may have no such
            // byte, since the end marker is optional, so supply the marker here.
            self.decoder.decode(&mut Buffer::from(END_OF_STREAM)).map_err(ClientError::protocol)?;
        }
        self.decoder.finish().map_err(ClientError::protocol)?;
        if trailer.rows != self.rows {
            return Err(ClientError::protocol(format!("it has {} rows but should have {}", self.rows, trailer.rows)));
        }
        self.end = Some(Ok(trailer));
        Ok(())
    }
}

/// Receives the next message of a result, skipping messages of any unknown kind that a newer server may send.
async fn next_part(parts: &mut Streaming<QueryResponse>, server: &ServerAddress) -> Result<Option<Part>, ClientError> {
    while let Some(response) = parts.message().await.map_err(|status| server.error(status))? {
        if response.part.is_some() {
            return Ok(response.part);
        }
    }
    Ok(None)
}
