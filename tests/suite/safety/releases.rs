//! Nodes of two releases, and the command that turns features on.

use std::net::SocketAddr;

use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{Commit, IdentifyRequest, LogResponse};
use prost::Message;
use serde_json::json;
use tokio::runtime::Runtime;
use tonic::Code;

use crate::harness::{Cluster, Folder, Server, Shape, assert_mentions};

#[tokio::test(flavor = "multi_thread")]
async fn a_node_takes_no_call_from_a_peer_of_another_release() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let mut peer = PeerServiceClient::connect(format!("http://{}", cluster.addresses[0])).await.unwrap();
    for release in [None, Some("9.9.9")] {
        let mut request = tonic::Request::new(IdentifyRequest::default());
        release.map(|release| request.metadata_mut().insert("backsight-release", release.parse().unwrap()));
        let refusal = peer.identify(request).await.unwrap_err();
        assert_eq!(refusal.code(), Code::FailedPrecondition);
        assert_mentions(refusal.message(), &[release.unwrap_or("0.1.0"), env!("CARGO_PKG_VERSION")]);
    }
}

/// Starts a mock of a node from the first release. It sends no release header, and reports `last` as its last commit.
fn old_node(runtime: &Runtime, last: Option<Commit>) -> SocketAddr {
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let message = LogResponse { commits: Vec::from_iter(last) }.encode_to_vec();
    let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let routes = tonic::service::Routes::from(axum::Router::new().fallback(async move || framed));
    let sockets = tonic::transport::server::TcpIncoming::from(listener);
    runtime.spawn(tonic::transport::Server::builder().add_routes(routes).serve_with_incoming(sockets));
    address
}

#[test]
fn a_node_whose_store_lacks_the_last_commit_of_an_older_peer_takes_no_call() {
    let runtime = Runtime::new().unwrap();
    let folder = Folder::new();
    folder.ok("sql 'CREATE TABLE t AS SELECT 1 AS n'");
    let time = folder.json("log")[0]["committed_at"].as_str().unwrap().to_owned();
    let time = chrono::DateTime::parse_from_rfc3339(&time).unwrap().timestamp_micros();
    for (logseq, time_micros, status) in [(1, time, 0), (1, time + 1, 1), (2, time + 1, 1)] {
        let peer = old_node(&runtime, Some(Commit { logseq, time_micros, ..Commit::default() }));
        let node = Server::start(&folder, &format!("--peers {peer}"));
        folder.run(&format!("sql 'SELECT n FROM t' --retries 0 --server {}", node.address)).exits(status, &[]);
    }
}

#[test]
fn a_peer_that_names_no_release_gets_no_work_and_holds_up_an_upgrade() {
    let runtime = Runtime::new().unwrap();
    let folder = Folder::new();
    let node = Server::start(&folder, &format!("--peers {}", old_node(&runtime, None)));
    let at = format!("--server {}", node.address);
    folder.ok(&format!("sql 'CREATE TABLE t AS SELECT 1 AS n' {at}"));
    assert_eq!(folder.json(&format!("sql 'SELECT n FROM t' {at}")), [json!({"n": 1})]);
    assert_mentions(folder.ok(&format!("status {at}")).text(), &["down: releases 0.1.0 and"]);
    folder.refused(&format!("upgrade {at}"), &["upgrade every node first"]);
}

#[test]
fn only_the_operator_turns_a_feature_on() {
    let folder = Folder::new();
    let versions = || folder.files("backsight-data/log").into_values().map(|slot| slot[4]).max().unwrap();
    folder.ok("sql 'CREATE TABLE t AS SELECT 1 AS n; INSERT INTO t SELECT * FROM t'");
    folder.ok("compact --grace 0");
    assert_mentions(folder.ok("status").text(), &["version 1, with no features"]);
    folder.refused("upgrade teleport", &["`teleport`", "safe-writers"]);
    assert_eq!(versions(), 1);
    for line in ["upgrade", "upgrade safe-writers", "status"] {
        assert_mentions(folder.ok(line).text(), &["version 2, with safe-writers"]);
    }
    assert_eq!((versions(), folder.json("log").len()), (2, 2));
    folder.ok("backup copy");
    assert_mentions(folder.ok("status --data copy").text(), &["version 2"]);
}
