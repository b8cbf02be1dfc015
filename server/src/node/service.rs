//! The `backsight.v1` gRPC service, which the command and the Rust client call.

use std::time::Duration;

use backsight_planner::{Cluster, WriteAccess, find_table, resolve};
use backsight_proto::backsight_service_server::BacksightService;
use backsight_proto::limits::STREAMED_BYTES;
use backsight_proto::*;
use backsight_store::{self as store, Feature, Grace, Landed, Logseq};
use bytes::Bytes;
use futures::stream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use itertools::Itertools;
use tonic::{Request, Response, Status, Streaming};

use super::idempotency::{key_of, write_once};
use super::{Items, Node, Reply, Role, events, import, load, results};
use crate::error::status;
use crate::ipc;

/// This many commits fit one gRPC message, even if each has a commit message of 4 KiB.
const COMMITS_PER_MESSAGE: usize = 480;

/// The most problems that `verify` lists. The rest are only counted.
const MAX_PROBLEMS: usize = 1000;

#[tonic::async_trait]
impl BacksightService for Node {
    type QueryStream = Items<QueryResponse>;
    type GetStream = Items<GetResponse>;
    type LogStream = Items<LogResponse>;

    async fn load(&self, request: Request<Streaming<LoadRequest>>) -> Reply<LoadResponse> {
        let store = self.store.keyed(key_of(&request)?);
        let _permit = self.writes.admit().await?;
        let reply = |Landed { logseq, commits, rows, .. }| LoadResponse { logseq: logseq.0, commits, rows };
        write_once(&store, load::load(&store, request.into_inner()), reply).await.map(Response::new)
    }

    async fn load_open_lineage(
        &self,
        request: Request<Streaming<LoadOpenLineageRequest>>,
    ) -> Reply<LoadOpenLineageResponse> {
        // Loading an event again changes nothing, so events need no idempotency key.
        let _permit = self.writes.admit().await?;
        events::load(self, request.into_inner()).await.map(Response::new)
    }

    async fn import(&self, request: Request<Streaming<ImportRequest>>) -> Reply<ImportResponse> {
        let store = self.store.keyed(key_of(&request)?);
        let _permit = self.writes.admit().await?;
        let reply = |Landed { logseq, rows, parts, .. }| ImportResponse { logseq: logseq.0, rows, parts };
        write_once(&store, import::import(&store, request.into_inner()), reply).await.map(Response::new)
    }

    async fn get_table(&self, request: Request<GetTableRequest>) -> Reply<GetTableResponse> {
        let table = find_table(&self.store.latest().await.map_err(status)?, &request.get_ref().name).map_err(status)?;
        Ok(Response::new(GetTableResponse { schema: ipc::encode(&table.schema, &[])? }))
    }

    async fn query(&self, request: Request<QueryRequest>) -> Reply<Self::QueryStream> {
        let writing = if Role::of(&request)? >= Role::Write {
            WriteAccess::Allowed(key_of(&request)?)
        } else {
            WriteAccess::Denied
        };
        let permit = self.admission.admit_query(request.get_ref()).await?;
        let answer = permit.run(self.engine.execute(request.into_inner(), writing)).await?;
        Ok(Response::new(permit.stream(results::responses(answer)?)))
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Reply<ExplainResponse> {
        let ExplainRequest { query, analyze } = request.into_inner();
        let permit = self.admission.admit().await?;
        permit.run(self.engine.explain(query.unwrap_or_default(), analyze)).await.map(Response::new)
    }

    async fn get(&self, request: Request<GetRequest>) -> Reply<Self::GetStream> {
        let GetRequest { artifact_id, snapshot } = request.into_inner();
        let at = resolve(&self.store, snapshot).await.map_err(status)?.logseq();
        let messages = |piece: Bytes| {
            let data = piece.chunks(STREAMED_BYTES).map(|data| Ok(GetResponse { data: piece.slice_ref(data) }));
            stream::iter(data.collect_vec())
        };
        let pieces = self.store.contents().of_artifact(&artifact_id, at).await.map_err(status)?;
        Ok(Response::new(pieces.map_ok(messages).map_err(status).try_flatten().boxed()))
    }

    async fn log(&self, request: Request<LogRequest>) -> Reply<Self::LogStream> {
        let commit = |commit: &store::Commit| Commit {
            logseq: commit.logseq.0,
            time_micros: commit.time_micros,
            message: commit.message.to_string(),
            artifacts: commit.artifacts,
            edges: commit.edges,
            tombstones: commit.tombstones,
        };
        let messages = move |page: Vec<store::Commit>| {
            stream::iter(page)
                .chunks(COMMITS_PER_MESSAGE)
                .map(move |some| Ok(LogResponse { commits: some.iter().map(commit).collect() }))
        };
        let pages = self.store.commits(request.get_ref().last).await.map_err(status)?;
        Ok(Response::new(pages.map_ok(messages).map_err(status).try_flatten().boxed()))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        let (snapshot, ()) = tokio::join!(self.store.latest(), self.peers.recheck());
        let snapshot = snapshot.map_err(status)?;
        let view = self.peers.view();
        let shard = |shard| {
            let store::ShardSize { artifact_versions, edge_versions, segments, bytes } = self.store.shard_size(shard);
            ShardStatus {
                shard: shard.0,
                owner: view.ownership.owner(shard).address.clone(),
                artifact_versions,
                edge_versions,
                segments,
                bytes,
            }
        };
        let nodes = view.others.iter().cloned().chain([self.peers.own_status()]);
        Ok(Response::new(StatusResponse {
            store_id: self.store.id(),
            logseq: snapshot.logseq().0,
            format_version: snapshot.features().format_version(),
            features: snapshot.features().names(),
            nodes: nodes.sorted_by(|a, b| a.address.cmp(&b.address)).collect(),
            shards: self.store.shards().iter().map(shard).collect(),
            store_requests: self.store.requests(),
        }))
    }

    async fn create_index(&self, request: Request<CreateIndexRequest>) -> Reply<CreateIndexResponse> {
        let store = self.store.keyed(key_of(&request)?);
        let index = request.get_ref();
        let create =
            store.committer().create_index(&index.name, &index.r#type, &index.on, index.unique).map_err(status);
        Ok(Response::new(CreateIndexResponse { logseq: write_once(&store, create, |landed| landed.logseq).await?.0 }))
    }

    async fn drop_index(&self, request: Request<DropIndexRequest>) -> Reply<DropIndexResponse> {
        let store = self.store.keyed(key_of(&request)?);
        let retire = store.committer().drop_index(&request.get_ref().name).map_err(status);
        Ok(Response::new(DropIndexResponse { logseq: write_once(&store, retire, |landed| landed.logseq).await?.0 }))
    }

    async fn list_indexes(&self, _: Request<ListIndexesRequest>) -> Reply<ListIndexesResponse> {
        let snapshot = self.store.latest().await.map_err(status)?;
        let indexes = snapshot.indexes().map(|index| Index {
            index_id: index.id.0,
            name: index.name.clone(),
            type_tag: index.type_tag.0,
            type_name: snapshot.name_of(index.type_tag).map(str::to_owned),
            on: index.on(),
            unique: index.unique,
            created: index.created.0,
        });
        Ok(Response::new(ListIndexesResponse { indexes: indexes.collect() }))
    }

    async fn compact(&self, request: Request<CompactRequest>) -> Reply<CompactResponse> {
        let grace =
            request.get_ref().grace_millis.map(Duration::from_millis).map_or_else(Grace::default, Grace::at_most);
        let store::Compacted { runs_merged, segments_written, files_removed, lacked_room, .. } =
            self.store.upkeep().compact(grace).await.map_err(status)?;
        Ok(Response::new(CompactResponse { runs_merged, segments_written, files_removed, lacked_room }))
    }

    async fn upgrade(&self, request: Request<UpgradeRequest>) -> Reply<UpgradeResponse> {
        let named: Vec<Feature> =
            request.get_ref().features.iter().map(|name| name.parse()).try_collect().map_err(status)?;
        self.peers.recheck().await;
        if let Some(peer) = &self.peers.view().other_release {
            return Err(Status::failed_precondition(format!(
                "the node at {peer} runs another release, and might be shut out; upgrade every node first"
            )));
        }
        let features =
            self.store.upkeep().enable(if named.is_empty() { &Feature::ALL } else { &named }).await.map_err(status)?;
        Ok(Response::new(UpgradeResponse { format_version: features.format_version(), features: features.names() }))
    }

    async fn expire(&self, request: Request<ExpireRequest>) -> Reply<ExpireResponse> {
        let (before, files_removed) =
            self.store.upkeep().expire(Logseq(request.get_ref().before)).await.map_err(status)?;
        Ok(Response::new(ExpireResponse { expired_before: before.0, files_removed }))
    }

    async fn verify(&self, _: Request<VerifyRequest>) -> Reply<VerifyResponse> {
        let store::Verified { objects, bytes, problems } = self.store.upkeep().verify().await.map_err(status)?;
        let mut problems = problems.iter().map(ToString::to_string).collect_vec();
        if let Some(more) = problems.len().checked_sub(MAX_PROBLEMS).filter(|more| *more > 0) {
            problems.splice(MAX_PROBLEMS.., [format!("and {more} more")]);
        }
        Ok(Response::new(VerifyResponse { objects, bytes, problems }))
    }
}
