//! A service that plays back scripted answers and records loads.

use std::sync::{Arc, Mutex};

use backsight_proto::backsight_service_server::{BacksightService, BacksightServiceServer};
use backsight_proto::load_request::Step;
use backsight_proto::query_response::Part;
use backsight_proto::*;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::sync::Notify;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use crate::Client;

pub type Script = Vec<Result<Part, Status>>;
type Reply<T> = Result<Response<T>, Status>;
type Parts<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Clone, Default)]
pub struct Mock {
    /// The scripted answer for each page. A cursor is an index into this list.
    pub pages: Vec<Script>,
    /// If true, a query's stream stays open after its script has been played.
    pub hangs: bool,
    /// The messages that committed loads sent between their `start` and `finish` messages.
    pub committed: Arc<Mutex<Vec<Step>>>,
    pub load_began: Arc<Notify>,
    pub load_ended: Arc<Notify>,
}

impl Mock {
    pub fn answering(script: Script) -> Self {
        Self { pages: vec![script], ..Self::default() }
    }

    pub fn embedded(&self) -> Client {
        Client::over(BacksightServiceServer::new(self.clone()))
    }

    /// Serves on a free loopback port, and returns its address.
    pub fn listen(&self) -> String {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = incoming.local_addr().unwrap().to_string();
        tokio::spawn(Server::builder().serve_with_incoming(BacksightServiceServer::new(self.clone()), incoming));
        address
    }

    pub async fn clients(&self) -> [Client; 2] {
        [self.embedded(), Client::connect(&self.listen()).await.unwrap()]
    }

    pub fn take_committed(&self) -> Vec<Step> {
        std::mem::take(&mut self.committed.lock().unwrap())
    }
}

struct NotifyOnDrop(Arc<Notify>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        self.0.notify_one();
    }
}

#[tonic::async_trait]
impl BacksightService for Mock {
    type QueryStream = Parts<QueryResponse>;
    type GetStream = Parts<GetResponse>;
    type LogStream = Parts<LogResponse>;

    async fn load_open_lineage(&self, _: Request<Streaming<LoadOpenLineageRequest>>) -> Reply<LoadOpenLineageResponse> {
        Err(Status::unimplemented("load_open_lineage"))
    }

    async fn import(&self, _: Request<Streaming<ImportRequest>>) -> Reply<ImportResponse> {
        Err(Status::unimplemented("import"))
    }

    async fn get_table(&self, _: Request<GetTableRequest>) -> Reply<GetTableResponse> {
        Err(Status::unimplemented("get_table"))
    }

    async fn load(&self, request: Request<Streaming<LoadRequest>>) -> Reply<LoadResponse> {
        let _ended = NotifyOnDrop(self.load_ended.clone());
        self.load_began.notify_one();
        let mut requests = request.into_inner();
        let mut steps = Vec::new();
        while let Some(request) = requests.message().await? {
            match request.step.unwrap() {
                Step::Start(start) if start.message == "refuse" => {
                    return Err(Status::invalid_argument("no such column"));
                }
                Step::Start(start) if start.message == "stall" => std::future::pending().await,
                Step::Start(_) => {}
                Step::Finish(_) => {
                    assert!(requests.message().await?.is_none());
                    self.committed.lock().unwrap().extend(steps);
                    return Ok(Response::new(LoadResponse { logseq: 5, ..Default::default() }));
                }
                step => steps.push(step),
            }
        }
        Err(Status::aborted("the load has no finish"))
    }

    async fn query(&self, request: Request<QueryRequest>) -> Reply<Self::QueryStream> {
        let request = request.into_inner();
        assert_eq!(request.page_size.is_some(), self.pages.len() > 1);
        let script = self.pages[request.cursor.map_or(0, |cursor| cursor.parse().unwrap())].clone();
        let parts = stream::iter(script).map(|part| part.map(|part| QueryResponse { part: Some(part) }));
        Ok(Response::new(if self.hangs { parts.chain(stream::pending()).boxed() } else { parts.boxed() }))
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Reply<ExplainResponse> {
        let step =
            ExplainedStep { runs: vec![StepRun::default(); request.get_ref().analyze.into()], ..Default::default() };
        Ok(Response::new(ExplainResponse { header: None, steps: vec![step] }))
    }

    async fn get(&self, request: Request<GetRequest>) -> Reply<Self::GetStream> {
        let piece = GetResponse { data: request.into_inner().artifact_id.into() };
        Ok(Response::new(stream::iter([Ok(piece), Err(Status::data_loss("a content is damaged"))]).boxed()))
    }

    async fn log(&self, request: Request<LogRequest>) -> Reply<Self::LogStream> {
        let commits: Vec<_> =
            (1..=request.get_ref().last()).map(|logseq| Commit { logseq, ..Default::default() }).collect();
        let groups: Vec<_> = commits.chunks(2).map(|group| Ok(LogResponse { commits: group.to_vec() })).collect();
        Ok(Response::new(stream::iter(groups).boxed()))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        Ok(Response::new(StatusResponse { logseq: 9, ..Default::default() }))
    }

    async fn create_index(&self, request: Request<CreateIndexRequest>) -> Reply<CreateIndexResponse> {
        Err(Status::already_exists(format!("the index {} exists", request.get_ref().name)))
    }

    async fn drop_index(&self, request: Request<DropIndexRequest>) -> Reply<DropIndexResponse> {
        Err(Status::not_found(format!("no index is named {}", request.get_ref().name)))
    }

    async fn list_indexes(&self, _: Request<ListIndexesRequest>) -> Reply<ListIndexesResponse> {
        Ok(Response::new(ListIndexesResponse { indexes: vec![Index::default()] }))
    }

    async fn compact(&self, _: Request<CompactRequest>) -> Reply<CompactResponse> {
        Err(Status::unavailable("the store is away"))
    }

    async fn expire(&self, request: Request<ExpireRequest>) -> Reply<ExpireResponse> {
        Ok(Response::new(ExpireResponse { expired_before: request.get_ref().before, files_removed: 0 }))
    }

    async fn upgrade(&self, _: Request<UpgradeRequest>) -> Reply<UpgradeResponse> {
        Err(Status::unimplemented("upgrade"))
    }

    async fn verify(&self, _: Request<VerifyRequest>) -> Reply<VerifyResponse> {
        Ok(Response::new(VerifyResponse { problems: vec!["x".repeat(5 << 20)], ..Default::default() }))
    }
}
