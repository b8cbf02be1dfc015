//! Nodes that are started on the wrong store, and stores with a gap in their log.

use backsight_proto::peer_service_client::PeerServiceClient;
use backsight_proto::{ExpandRequest, IdentifyRequest, Position, RunTaskRequest};
use serde_json::json;

use crate::harness::{Cluster, Folder, Http, Port, Server, Shape, assert_mentions, eventually};

fn is_ready(server: &Server) -> bool {
    Http::to(server).get("/readyz").send().unwrap().status() == 200
}

#[test]
fn a_node_on_a_copy_or_a_mistyped_store_takes_no_call_whichever_starts_first() {
    for (data, starts_first) in [("copy", false), ("stroe", false), ("stroe", true), ("old", true)] {
        let mut folder = Folder::new();
        folder.variables.push(("BACKSIGHT_LOG", "warn".into()));
        for line in ["sql 'CREATE TABLE t AS SELECT 1 AS n'", "backup old", "sql 'INSERT INTO t VALUES (2)'"] {
            folder.ok(line);
        }
        let [right_port, wrong_port] = [Port::reserve(), Port::reserve()];
        let peers = format!("--peers {},{}", right_port.address, wrong_port.address);
        let start_wrong = |port| Server::on(port, &folder, &format!("{peers} --data {data}"));
        let (mut right, wrong) = if starts_first {
            let wrong = start_wrong(wrong_port);
            (Server::on(right_port, &folder, &peers), wrong)
        } else {
            let right = Server::on(right_port, &folder, &peers);
            assert!(is_ready(&right));
            folder.ok("backup copy");
            (right, start_wrong(wrong_port))
        };
        if starts_first {
            eventually("it has stepped aside", || !is_ready(&wrong));
        }
        let insert = "sql 'INSERT INTO t VALUES (3)' --server";
        folder.run(&format!("{insert} {} --retries 0", wrong.address)).exits(1, &["check its --data", &right.address]);
        folder.ok(&format!("{insert} {},{}", wrong.address, right.address));
        assert_eq!(
            folder.json(&format!("sql 'SELECT sum(n) AS n FROM t' --server {}", right.address)),
            [json!({"n": 6})]
        );
        assert_mentions(folder.ok(&format!("status --server {}", right.address)).text(), &["down: it serves another"]);
        assert_mentions(&right.log(&folder), &["WARN", "it serves another"]);
        assert_mentions(&wrong.log(&folder), &["ERROR", "check its --data"]);

        right.kill();
        folder.ok(&format!("status --server {}", wrong.address));
        assert!(!is_ready(&wrong));
        right.restart(&folder);
        assert!(is_ready(&right) && !is_ready(&wrong));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_does_no_work_for_a_history_that_it_lacks() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let mut peer = PeerServiceClient::connect(format!("http://{}", cluster.addresses[0])).await.unwrap();
    fn signed<T>(message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.metadata_mut().insert("backsight-release", env!("CARGO_PKG_VERSION").parse().unwrap());
        request
    }
    let own = peer.identify(signed(IdentifyRequest::default())).await.unwrap().into_inner().position.unwrap();
    peer.expand(signed(ExpandRequest { position: Some(own.clone()), ..<_>::default() })).await.unwrap();
    let forked = Position { slot_id: "other".into(), ..own.clone() };
    let ahead = Position { slot: own.slot + 1, ..own };
    for position in [None, Some(forked), Some(ahead)] {
        peer.expand(signed(ExpandRequest { position: position.clone(), ..<_>::default() })).await.unwrap_err();
        let refusal = peer.run_task(signed(RunTaskRequest { position, ..<_>::default() })).await.unwrap_err();
        assert_mentions(refusal.message(), &["another copy"]);
    }
}

#[test]
fn a_cursor_goes_on_in_a_copy_only_if_that_has_its_snapshot() {
    let folder = Folder::new();
    folder.ok("sql 'CREATE TABLE t AS SELECT * FROM range(3)'");
    folder.ok("backup fork");
    folder.ok("sql 'INSERT INTO t VALUES (3)'");
    folder.ok("sql 'INSERT INTO t VALUES (99)' --data fork");
    folder.ok("backup copy");
    let first = folder.ok("sql 'SELECT * FROM t' --page-size 3");
    let next = format!("sql 'SELECT * FROM t' --cursor {}", first.note("cursor").unwrap());
    assert_eq!(folder.ok(&format!("{next} --data copy")).text(), "value\n3\n");
    folder.refused(&format!("{next} --data fork"), &["another copy"]);
}

#[test]
fn with_a_slot_lost_nothing_is_answered_or_written_until_it_is_copied_back() {
    let folder = Folder::new();
    folder.ok("sql 'CREATE TABLE t (n BIGINT)'");
    let idle = Server::start(&folder, "");
    folder.ok(&format!("sql '{}'", "INSERT INTO t VALUES (1);".repeat(8)));
    folder.ok("backup copy");
    let slot = "log/00000000000000000004";
    std::fs::remove_file(folder.path(&format!("backsight-data/{slot}"))).unwrap();
    let before = folder.files("backsight-data");
    for line in ["sql 'SELECT count(*) FROM t'", "sql 'INSERT INTO t VALUES (1)'", "compact", "verify", "status"] {
        folder.run(line).exits(1, &[slot]);
        folder.run(&format!("{line} --server {}", idle.address)).exits(1, &[slot]);
    }
    folder.run("backup other").exits(1, &[slot]);
    assert!(!is_ready(&idle) && folder.files("backsight-data") == before);

    std::fs::copy(folder.path(&format!("copy/{slot}")), folder.path(&format!("backsight-data/{slot}"))).unwrap();
    assert_eq!(folder.json(&format!("sql 'SELECT count(*) AS n FROM t' --server {}", idle.address)), [json!({"n": 8})]);
}
