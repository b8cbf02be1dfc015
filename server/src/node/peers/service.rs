//! The `PeerService`: the calls that this node answers for its peers.

use backsight_planner::{ancestry, position_message};
use backsight_proto::peer_service_server::PeerService;
use backsight_proto::{
    ExpandRequest, ExpandResponse, IdentifyRequest, IdentifyResponse, ListRunsRequest, ListRunsResponse,
    RunTaskRequest, RunTaskResponse,
};
use backsight_store::Ancestry;
use futures::{StreamExt, stream};
use tonic::{Request, Response};

use super::serving::NodeSummary;
use crate::error::status;
use crate::node::stages::{Cutoff, for_peer};
use crate::node::{Items, Node, Reply};

#[tonic::async_trait]
impl PeerService for Node {
    type ExpandStream = Items<ExpandResponse>;

    async fn identify(&self, request: Request<IdentifyRequest>) -> Reply<IdentifyResponse> {
        let peers = &self.peers;
        let caller = &request.get_ref().node_id;
        if !peers.view().node_ids.contains(caller) {
            peers.unknown_caller.notify_one();
        }
        let ancestry = ancestry(&self.store, request.get_ref().position.as_ref()).await.map_err(status)?;
        let NodeSummary { logseq, started, is_aside, .. } = peers.own_summary();
        Ok(Response::new(IdentifyResponse {
            node_id: peers.node_id.clone(),
            status: Some(peers.own_status()),
            position: position_message(self.store.position()),
            shares_history: ancestry == Ancestry::Shared,
            logseq,
            started,
            is_aside,
            lacks_store: peers.lacks_store(),
            ..IdentifyResponse::default()
        }))
    }

    async fn run_task(&self, request: Request<RunTaskRequest>) -> Reply<RunTaskResponse> {
        Ok(Response::new(self.jobs.run_task(request.into_inner()).await?))
    }

    async fn list_runs(&self, request: Request<ListRunsRequest>) -> Reply<ListRunsResponse> {
        Ok(Response::new(self.jobs.list_runs(request.into_inner()).await?))
    }

    async fn expand(&self, request: Request<ExpandRequest>) -> Reply<Self::ExpandStream> {
        let round = Cutoff::from_now(self).limit(self.engine.expand(request.into_inner())).await;
        let parts = round.and_then(|parts| parts).map_err(for_peer)?;
        Ok(Response::new(stream::iter(parts).map(Ok).boxed()))
    }
}
