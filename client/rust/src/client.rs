//! The connection, and one method for each call of the service.

use std::fmt;

use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use arrow_flight::flight_service_client::FlightServiceClient;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::limits::INBOUND_MESSAGE_BYTES;
use backsight_proto::load_events_request::Step;
use backsight_proto::{
    Commit, CompactRequest, CompactResponse, CreateIndexRequest, CreateIndexResponse, DropIndexRequest,
    DropIndexResponse, ExpireRequest, ExpireResponse, ExplainRequest, ExplainResponse, GetRequest, GetTableRequest,
    ImportStart, Index, LineageEvent, ListIndexesRequest, LoadEventsFinish, LoadEventsRequest, LoadEventsResponse,
    LoadStart, LogRequest, QueryRequest, SnapshotRef, StatusRequest, StatusResponse, VerifyRequest, VerifyResponse,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::body::Body;
use tonic::{Response, Status};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Service, ServiceExt};

use crate::error::Peer;
use crate::{Answer, ClientError, Import, Load, Page, endpoint, pages};

type Transport = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Status>;

/// A client of one node. Its clones are cheap and share one connection.
///
/// No call is retried. After a connection is lost, the next call makes a new one.
#[derive(Clone)]
pub struct Client {
    transport: Transport,
    pub(crate) peer: Peer,
}

impl Client {
    /// Connects to the node at `HOST:PORT` or `http://HOST:PORT`.
    pub async fn connect(address: &str) -> Result<Self, ClientError> {
        let channel = endpoint::parse(address)?.connect().await;
        let channel = channel.map_err(|error| ClientError::unreachable(address, &error))?;
        Ok(Self { peer: Peer(Some(address.into())), ..Self::over(channel) })
    }

    /// Calls a service directly, such as a `BacksightServiceServer` in this process.
    pub fn over<S>(service: S) -> Self
    where
        S: Service<http::Request<Body>, Response = http::Response<Body>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send + 'static,
    {
        let service = service.map_err(|error: S::Error| Status::from_error(error.into()));
        Self { transport: Transport::new(service), peer: Peer(None) }
    }

    /// Starts a query, and waits until its columns are known.
    pub async fn query(&self, request: impl Into<QueryRequest>) -> Result<Answer, ClientError> {
        let parts = self.reply(self.stub().query(request.into()).await)?;
        Answer::begin(parts, self.peer.clone()).await
    }

    /// Runs a query in pages of at most `page_size` rows, asking for each only when it is wanted.
    pub fn pages(
        &self,
        request: impl Into<QueryRequest>,
        page_size: u64,
    ) -> BoxStream<'static, Result<Page, ClientError>> {
        pages::follow(self.clone(), QueryRequest { page_size: Some(page_size), ..request.into() })
    }

    /// Shows a query after rewrites. With `analyze`, also runs and measures it.
    pub async fn explain(
        &self,
        request: impl Into<QueryRequest>,
        analyze: bool,
    ) -> Result<ExplainResponse, ClientError> {
        self.reply(self.stub().explain(ExplainRequest { query: Some(request.into()), analyze }).await)
    }

    /// Starts a load. If the server refuses it, a later call on the [`Load`] says so.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn load(&self, start: LoadStart) -> Load {
        Load::of_records(self.clone(), start)
    }

    /// Applies OpenLineage events: all in one commit, or none if one is refused.
    pub async fn load_events(
        &self,
        events: Vec<LineageEvent>,
        message: &str,
    ) -> Result<LoadEventsResponse, ClientError> {
        let finish = Step::Finish(LoadEventsFinish { message: message.to_owned() });
        let steps = events.into_iter().map(Step::Event).chain([finish]);
        let requests: Vec<_> = steps.map(|step| LoadEventsRequest { step: Some(step) }).collect();
        self.reply(self.stub().load_events(stream::iter(requests)).await)
    }

    /// Starts an import into a table. If the server refuses it, a later call on the [`Import`] says so.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn import(&self, start: ImportStart) -> Import {
        Import::of_table(self.clone(), start)
    }

    /// The columns of a table at the newest snapshot, in their stored types.
    pub async fn table_schema(&self, name: &str) -> Result<SchemaRef, ClientError> {
        let table = self.reply(self.stub().get_table(GetTableRequest { name: name.to_owned() }).await)?;
        Ok(StreamReader::try_new(&table.schema[..], None).map_err(ClientError::protocol)?.schema())
    }

    /// Streams an artifact's content, as of `snapshot` or else the newest.
    pub async fn get(
        &self,
        artifact_id: &str,
        snapshot: Option<SnapshotRef>,
    ) -> Result<BoxStream<'static, Result<Bytes, ClientError>>, ClientError> {
        let pieces = self.reply(self.stub().get(GetRequest { artifact_id: artifact_id.to_owned(), snapshot }).await)?;
        let peer = self.peer.clone();
        Ok(pieces.map_ok(|piece| piece.data).map_err(move |status| peer.error(status)).boxed())
    }

    /// Streams all the commits, or only the `last` few, oldest first.
    pub async fn log(&self, last: Option<u64>) -> Result<BoxStream<'static, Result<Commit, ClientError>>, ClientError> {
        let groups = self.reply(self.stub().log(LogRequest { last }).await)?;
        let peer = self.peer.clone();
        let groups = groups.map_err(move |status| peer.error(status));
        Ok(groups.map_ok(|group| stream::iter(group.commits).map(Ok)).try_flatten().boxed())
    }

    /// Describes the store and the nodes.
    pub async fn status(&self) -> Result<StatusResponse, ClientError> {
        self.reply(self.stub().status(StatusRequest {}).await)
    }

    /// Creates and fills an index.
    pub async fn create_index(&self, index: CreateIndexRequest) -> Result<CreateIndexResponse, ClientError> {
        self.reply(self.stub().create_index(index).await)
    }

    /// Drops an index.
    pub async fn drop_index(&self, name: &str) -> Result<DropIndexResponse, ClientError> {
        self.reply(self.stub().drop_index(DropIndexRequest { name: name.to_owned() }).await)
    }

    /// Lists the indexes of the newest snapshot, oldest first.
    pub async fn list_indexes(&self) -> Result<Vec<Index>, ClientError> {
        Ok(self.reply(self.stub().list_indexes(ListIndexesRequest {}).await)?.indexes)
    }

    /// Merges segments and removes files that nothing needs.
    pub async fn compact(&self) -> Result<CompactResponse, ClientError> {
        self.reply(self.stub().compact(CompactRequest {}).await)
    }

    /// Gives up the contents that only snapshots older than `before` need.
    pub async fn expire(&self, before: u64) -> Result<ExpireResponse, ClientError> {
        self.reply(self.stub().expire(ExpireRequest { before }).await)
    }

    /// Checks every live object. Damage is reported in the response, not as an error.
    pub async fn verify(&self) -> Result<VerifyResponse, ClientError> {
        self.reply(self.stub().verify(VerifyRequest {}).await)
    }

    pub(crate) fn stub(&self) -> BacksightServiceClient<Transport> {
        // A unary answer, such as the problems of a badly damaged store, can pass gRPC's default of 4 MiB.
        BacksightServiceClient::new(self.transport.clone()).max_decoding_message_size(INBOUND_MESSAGE_BYTES)
    }

    pub(crate) fn flight(&self) -> FlightServiceClient<Transport> {
        FlightServiceClient::new(self.transport.clone()).max_decoding_message_size(INBOUND_MESSAGE_BYTES)
    }

    pub(crate) fn reply<T>(&self, reply: Result<Response<T>, Status>) -> Result<T, ClientError> {
        reply.map(Response::into_inner).map_err(|status| self.peer.error(status))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("address", &self.peer.0).finish_non_exhaustive()
    }
}
