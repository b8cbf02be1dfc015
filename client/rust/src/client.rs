//! The connection, and one method for each call of the service.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use arrow_flight::flight_service_client::FlightServiceClient;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::limits::INBOUND_MESSAGE_BYTES;
use backsight_proto::load_open_lineage_request::Step;
use backsight_proto::{
    Commit, CompactRequest, CompactResponse, CreateIndexRequest, CreateIndexResponse, DropIndexRequest,
    DropIndexResponse, ExpireRequest, ExpireResponse, ExplainRequest, ExplainResponse, GetRequest, GetTableRequest,
    ImportStart, Index, LineageEvent, ListIndexesRequest, LoadOpenLineageFinish, LoadOpenLineageRequest,
    LoadOpenLineageResponse, LoadStart, LogRequest, QueryRequest, SnapshotRef, StatusRequest, StatusResponse,
    UpgradeRequest, UpgradeResponse, VerifyRequest, VerifyResponse,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::body::Body;
use tonic::{Request, Response, Status};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Service, ServiceExt, service_fn};

use crate::error::ServerAddress;
use crate::retry::{RetryPolicy, suspect_after};
use crate::{Answer, ClientError, Import, Load, Options, Page, endpoint, pages};

type Transport = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Status>;

/// A connection to a Backsight cluster, which talks to one node at a time. Clones are cheap and share the connection.
///
/// A call is retried if the node or its store is unavailable, on the next node if there are several. A retried write
/// still commits only once. A query is not retried once its result has begun to arrive. A query that may have crashed
/// its node is not sent to another node.
#[derive(Clone)]
pub struct Client {
    transport: Transport,
    pub(crate) server: ServerAddress,
    pub(crate) policy: RetryPolicy,
}

impl Client {
    /// Connects to the node at `HOST:PORT`, `http://HOST:PORT` or `https://HOST:PORT`. Given several addresses with
    /// commas between them, connects to the first that answers.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use backsight_client::Client;
    ///
    /// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
    /// let client = Client::connect("node-1:7878,node-2:7878").await?;
    /// println!("the newest snapshot is {}", client.status().await?.logseq);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn connect(addresses: &str) -> Result<Self, ClientError> {
        Self::connect_with(addresses, Options::default()).await
    }

    /// Like [`connect`](Self::connect), with a token, TLS or other retry settings.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use backsight_client::tonic::transport::{Certificate, ClientTlsConfig};
    /// use backsight_client::{Client, Options};
    ///
    /// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
    /// let authority = Certificate::from_pem(std::fs::read("ca.pem")?);
    /// let mut options = Options::default();
    /// options.tls = Some(ClientTlsConfig::new().ca_certificate(authority));
    /// options.token = Some(std::env::var("BACKSIGHT_TOKEN")?.parse()?);
    /// let client = Client::connect_with("https://node-1:7878", options).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn connect_with(addresses: &str, options: Options) -> Result<Self, ClientError> {
        let channels = endpoint::connect(addresses, options.tls.as_ref()).await?;
        let policy =
            RetryPolicy { retries: options.retries, first_pause: options.first_pause, failovers: Arc::default() };
        let failovers = Arc::clone(&policy.failovers);
        let send = move |mut request: http::Request<Body>| {
            options.token.iter().for_each(|token| token.sign(request.headers_mut()));
            (options.add_headers)(request.headers_mut());
            channels[failovers.load(Ordering::Relaxed) % channels.len()].clone().oneshot(request)
        };
        Ok(Self { server: ServerAddress(Some(addresses.into())), policy, ..Self::over(service_fn(send)) })
    }

    /// Calls a service directly, such as a `BacksightServiceServer` in this process. Calls are not retried.
    #[doc(hidden)]
    pub fn over<S>(service: S) -> Self
    where
        S: Service<http::Request<Body>, Response = http::Response<Body>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send + 'static,
    {
        let service = service.map_err(|error: S::Error| Status::from_error(error.into()));
        Self { transport: Transport::new(service), server: ServerAddress(None), policy: RetryPolicy::default() }
    }

    /// Starts a query, and waits until its columns are known.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use backsight_client::proto::{QueryRequest, SnapshotRef};
    ///
    /// # async fn run(client: backsight_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let mut answer = client.query(QueryRequest::sql("SELECT * FROM edges")).await?;
    /// while let Some(batch) = answer.next_batch().await? {
    ///     println!("{} rows", batch.num_rows());
    /// }
    ///
    /// // A second query at the same snapshot sees the same data, whatever has been committed since.
    /// let mut request = QueryRequest::sql("SELECT count(*) FROM artifacts");
    /// request.snapshot = Some(SnapshotRef::logseq(answer.snapshot()));
    /// let batches = client.query(request).await?.collect().await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn query(&self, request: impl Into<QueryRequest>) -> Result<Answer, ClientError> {
        let begin =
            |request| async { Answer::begin(self.reply(self.stub().query(request).await)?, self.server.clone()).await };
        let request = request.into();
        self.retrying_query(Some(suspect_after(&request)), request, begin).await
    }

    /// Runs a query in pages of at most `page_size` rows. Each page is requested only when the stream is polled for it.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use backsight_client::proto::QueryRequest;
    /// use futures::TryStreamExt;
    ///
    /// # async fn run(client: backsight_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let mut pages = client.pages(QueryRequest::sql("SELECT * FROM artifacts"), 1000);
    /// while let Some(page) = pages.try_next().await? {
    ///     let rows: usize = page.batches.iter().map(|batch| batch.num_rows()).sum();
    ///     println!("{rows} rows at snapshot {}", page.snapshot);
    /// }
    /// # Ok(())
    /// # }
    /// ```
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
        let request = request.into();
        self.retrying_query(
            Some(suspect_after(&request)),
            ExplainRequest { query: Some(request), analyze },
            |request| async { self.reply(self.stub().explain(request).await) },
        )
        .await
    }

    /// Starts a load. If the server refuses the load, a later call on the [`Load`] returns the error.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use std::sync::Arc;
    ///
    /// use backsight_client::arrow::array::{ArrayRef, RecordBatch, StringArray};
    /// use backsight_client::proto::LoadStart;
    ///
    /// # async fn run(client: backsight_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let text = |value: &str| Arc::new(StringArray::from(vec![value])) as ArrayRef;
    /// let artifacts = RecordBatch::try_from_iter([("id", text("report")), ("content_file", text("report.pdf"))])?;
    /// let edges = RecordBatch::try_from_iter([("from", text("report")), ("to", text("data"))])?;
    ///
    /// let mut load = client.load(LoadStart { message: "Add the report".into(), ..Default::default() });
    /// load.content("report.pdf", tokio::fs::File::open("report.pdf").await?).await?;
    /// load.batch(&artifacts).await?;
    /// load.batch(&edges).await?;
    /// println!("committed as {}", load.finish().await?.logseq);
    /// # Ok(())
    /// # }
    /// ```
    pub fn load(&self, start: LoadStart) -> Load {
        Load::of_records(self.clone(), start)
    }

    /// Applies OpenLineage events in a single commit. If any event is refused, none is applied.
    pub async fn load_open_lineage(
        &self,
        events: Vec<LineageEvent>,
        message: &str,
    ) -> Result<LoadOpenLineageResponse, ClientError> {
        let finish = Step::Finish(LoadOpenLineageFinish { message: message.to_owned() });
        let steps = events.into_iter().map(Step::Event).chain([finish]);
        let requests: Vec<_> = steps.map(|step| LoadOpenLineageRequest { step: Some(step) }).collect();
        self.retrying(requests, |request| async {
            self.reply(self.stub().load_open_lineage(request.map(stream::iter)).await)
        })
        .await
    }

    /// Starts an import into a table. If the server refuses the import, a later call on the [`Import`] returns the
    /// error.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    ///
    /// # Examples
    ///
    /// ```no_run
    /// use std::sync::Arc;
    ///
    /// use backsight_client::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
    /// use backsight_client::proto::{ImportMode, ImportStart};
    ///
    /// # async fn run(client: backsight_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let trades = RecordBatch::try_from_iter([
    ///     ("sym", Arc::new(StringArray::from(vec!["ABC", "XYZ"])) as ArrayRef),
    ///     ("quantity", Arc::new(Int64Array::from(vec![100, 250]))),
    /// ])?;
    ///
    /// let start = ImportStart { table: "trades".into(), mode: ImportMode::Create.into(), ..Default::default() };
    /// let mut import = client.import(start);
    /// import.batch(&trades).await?;
    /// println!("imported {} rows", import.finish().await?.rows);
    /// # Ok(())
    /// # }
    /// ```
    pub fn import(&self, start: ImportStart) -> Import {
        Import::of_table(self.clone(), start)
    }

    /// The columns of a table at the newest snapshot, in their stored types.
    pub async fn table_schema(&self, name: &str) -> Result<SchemaRef, ClientError> {
        let table = self
            .retrying(GetTableRequest { name: name.to_owned() }, |request| async {
                self.reply(self.stub().get_table(request).await)
            })
            .await?;
        Ok(StreamReader::try_new(&table.schema[..], None).map_err(ClientError::protocol)?.schema())
    }

    /// Streams an artifact's content, as of `snapshot` or else the newest.
    pub async fn get(
        &self,
        artifact_id: &str,
        snapshot: Option<SnapshotRef>,
    ) -> Result<BoxStream<'static, Result<Bytes, ClientError>>, ClientError> {
        let pieces = self
            .retrying(GetRequest { artifact_id: artifact_id.to_owned(), snapshot }, |request| async {
                self.reply(self.stub().get(request).await)
            })
            .await?;
        let server = self.server.clone();
        Ok(pieces.map_ok(|piece| piece.data).map_err(move |status| server.error(status)).boxed())
    }

    /// Streams all the commits, or only the `last` few, oldest first.
    pub async fn log(&self, last: Option<u64>) -> Result<BoxStream<'static, Result<Commit, ClientError>>, ClientError> {
        let groups =
            self.retrying(LogRequest { last }, |request| async { self.reply(self.stub().log(request).await) }).await?;
        let server = self.server.clone();
        let groups = groups.map_err(move |status| server.error(status));
        Ok(groups.map_ok(|group| stream::iter(group.commits).map(Ok)).try_flatten().boxed())
    }

    /// Describes the store and the nodes.
    pub async fn status(&self) -> Result<StatusResponse, ClientError> {
        self.retrying(StatusRequest {}, |request| async { self.reply(self.stub().status(request).await) }).await
    }

    /// Creates and fills an index.
    pub async fn create_index(&self, index: CreateIndexRequest) -> Result<CreateIndexResponse, ClientError> {
        self.retrying(index, |request| async { self.reply(self.stub().create_index(request).await) }).await
    }

    /// Drops an index.
    pub async fn drop_index(&self, name: &str) -> Result<DropIndexResponse, ClientError> {
        self.retrying(DropIndexRequest { name: name.to_owned() }, |request| async {
            self.reply(self.stub().drop_index(request).await)
        })
        .await
    }

    /// Lists the indexes of the newest snapshot, oldest first.
    pub async fn list_indexes(&self) -> Result<Vec<Index>, ClientError> {
        Ok(self
            .retrying(ListIndexesRequest {}, |request| async { self.reply(self.stub().list_indexes(request).await) })
            .await?
            .indexes)
    }

    /// Merges segments and removes files that nothing needs.
    pub async fn compact(&self) -> Result<CompactResponse, ClientError> {
        self.compact_as(CompactRequest::default()).await
    }

    /// Like [`compact`](Self::compact), but keeps an obsolete file for at most `grace`. A query or a write that has
    /// been running for longer than `grace` may fail.
    pub async fn compact_with_grace(&self, grace: Duration) -> Result<CompactResponse, ClientError> {
        self.compact_as(CompactRequest { grace_millis: Some(grace.as_millis().try_into().unwrap_or(u64::MAX)) }).await
    }

    async fn compact_as(&self, request: CompactRequest) -> Result<CompactResponse, ClientError> {
        self.retrying(request, |request| async { self.reply(self.stub().compact(request).await) }).await
    }

    /// Enables the named features of the storage format, or every feature that the node supports if `features` is
    /// empty. Afterwards, a release that lacks any enabled feature refuses to open the store.
    pub async fn upgrade(&self, features: &[&str]) -> Result<UpgradeResponse, ClientError> {
        let request = UpgradeRequest { features: features.iter().map(|name| (*name).to_owned()).collect() };
        self.retrying(request, |request| async { self.reply(self.stub().upgrade(request).await) }).await
    }

    /// Frees the stored file contents that are needed only by snapshots older than `before`.
    pub async fn expire(&self, before: u64) -> Result<ExpireResponse, ClientError> {
        self.retrying(ExpireRequest { before }, |request| async { self.reply(self.stub().expire(request).await) }).await
    }

    /// Checks every live object. Damage is reported in the response, not as an error.
    pub async fn verify(&self) -> Result<VerifyResponse, ClientError> {
        self.retrying(VerifyRequest {}, |request| async { self.reply(self.stub().verify(request).await) }).await
    }

    /// Repeats a call until it succeeds, fails with an error that is not transient, or runs out of retries.
    pub(crate) async fn retrying<M: Clone, T, F>(
        &self,
        message: M,
        call: impl Fn(Request<M>) -> F,
    ) -> Result<T, ClientError>
    where
        F: Future<Output = Result<T, ClientError>>,
    {
        self.retrying_query(None, message, call).await
    }

    async fn retrying_query<M: Clone, T, F>(
        &self,
        suspect_after: Option<Duration>,
        message: M,
        call: impl Fn(Request<M>) -> F,
    ) -> Result<T, ClientError>
    where
        F: Future<Output = Result<T, ClientError>>,
    {
        let mut attempts = self.policy.begin();
        attempts.suspect_after = suspect_after;
        loop {
            let error = match call(attempts.request(message.clone())).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            attempts.back_off(error).await?;
        }
    }

    pub(crate) fn stub(&self) -> BacksightServiceClient<Transport> {
        // A unary response can exceed gRPC's default limit of 4 MiB, as when `verify` lists the problems of a badly
        // damaged store.
        BacksightServiceClient::new(self.transport.clone()).max_decoding_message_size(INBOUND_MESSAGE_BYTES)
    }

    pub(crate) fn flight(&self) -> FlightServiceClient<Transport> {
        FlightServiceClient::new(self.transport.clone()).max_decoding_message_size(INBOUND_MESSAGE_BYTES)
    }

    pub(crate) fn reply<T>(&self, reply: Result<Response<T>, Status>) -> Result<T, ClientError> {
        reply.map(Response::into_inner).map_err(|status| self.server.error(status))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("address", &self.server.0).finish_non_exhaustive()
    }
}
