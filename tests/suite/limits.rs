//! A query that is exactly at a limit works. A query past the limit is refused with a message that names the limit, and
//! the node keeps running.

use backsight::node::Limits;
use backsight_client::ClientError;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::{LoadStart, QueryRequest};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use itertools::Itertools;
use serde_json::{Value, json};
use tonic::Code;

use crate::harness::{Calls, Cluster, Folder, QueryResult, Server, Shape, assert_mentions, eventually, plan, request};

async fn cluster_of(artifacts: usize, limits: Limits) -> Cluster {
    let cluster = Cluster::start(Shape { limits, ..Shape::new(4, 2) }).await;
    let rows = format!("id,from,to\n,0,1\n,1,0\n{},,\n", (0..artifacts).format(",,\n"));
    cluster.client(0).load_text(LoadStart::default(), &rows).await.unwrap();
    cluster
}

async fn run(cluster: &Cluster, operators: Value) -> Result<QueryResult, ClientError> {
    cluster.client(0).rows(request(plan(operators))).await
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, ClientError>, code: Code, phrase: &str) {
    let error = outcome.err().expect("it was not refused");
    assert_eq!(error.code(), code, "{error}");
    assert_mentions(&error.to_string(), &[phrase]);
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_past_those_running_wait_and_past_those_waiting_are_refused() {
    let cluster = cluster_of(2, Limits { running_queries: 1, waiting_queries: 1, ..Limits::default() }).await;
    let endless = QueryRequest::sql("SELECT sum(value % 7) FROM range(1000000000000000)");
    let mut stub = BacksightServiceClient::connect(format!("http://{}", cluster.addresses[0])).await.unwrap();
    let running = stub.query(endless).await.unwrap();
    let ask = || Box::pin(run(&cluster, json!([{"op_type": "TGKTraversal", "start": ["0"]}])));
    let (refused, waiting) = futures::future::select(ask(), ask()).await.factor_first();
    assert_refused(refused, Code::ResourceExhausted, "--max-waiting");

    // A client that disconnects frees its place among the running queries, so the waiting query can start.
    drop(running);
    assert_eq!(waiting.await.unwrap().count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_past_the_limit_is_refused() {
    let cluster = cluster_of(2, Limits { message_bytes: 64 << 10, ..Limits::default() }).await;
    let large = json!([{"op_type": "TGKTraversal", "start": [".".repeat(64 << 10)]}]);
    assert_refused(run(&cluster, large).await, Code::OutOfRange, "65536");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_of_as_many_operators_as_are_allowed_runs() {
    let cluster = Cluster::start(Shape::new(2, 1)).await;
    cluster.client(0).load_text(LoadStart::default(), "id,from,to\n0,,\n1,,\n,0,1\n,1,0\n").await.unwrap();
    let chain = |link: &Value, length: usize| {
        let scan = json!({"op_type": "SegmentScan", "source": "artifacts"});
        [scan].into_iter().chain(std::iter::repeat_n(link.clone(), length - 1)).collect::<Value>()
    };
    for link in [
        json!({"op_type": "IndexFilter", "constraints": {"where": "logseq > 0"}}),
        json!({"op_type": "Projection", "projections": ["logseq + logseq - 1 AS logseq"]}),
        json!({"op_type": "LimitOffset", "limit": 2}),
        json!({"op_type": "Aggregation", "group_by": ["node_id"]}),
        json!({"op_type": "TGKTraversal", "traversal_depth": 1}),
    ] {
        assert_eq!(run(&cluster, chain(&link, 1024)).await.unwrap().count(), 2, "{link}");
        assert_refused(run(&cluster, chain(&link, 1025)).await, Code::InvalidArgument, "1024");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_numbers_mean_what_they_say() {
    let cluster = cluster_of(2, Limits::default()).await;
    let most = u64::MAX;
    let scan = json!({"op_type": "SegmentScan"});
    let order = json!([{"column": "node_id"}]);
    for (operators, rows) in [
        (json!([scan, {"op_type": "LimitOffset", "limit": most, "offset": 1, "order_by": order}]), 3),
        (json!([scan, {"op_type": "LimitOffset", "limit": most, "offset": most}]), 0),
        (json!([{"op_type": "TGKTraversal", "start": ["0"], "traversal_depth": most}]), 2),
        (json!([{"op_type": "TGKTraversal", "start": ["0"], "traversal_depth": 1_u64 << 32, "emit": "artifacts"}]), 1),
        (json!([{"op_type": "SegmentScan", "constraints": {"logseq_max": most}}]), 4),
        (json!([{"op_type": "SegmentScan", "constraints": {"logseq_min": most}}]), 0),
    ] {
        let request = QueryRequest { page_size: Some(most), ..request(plan(operators.clone())) };
        assert_eq!(cluster.client(0).rows(request).await.unwrap().count(), rows, "{operators}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_expression_runs_and_an_endless_one_is_refused() {
    let cluster = cluster_of(2, Limits::default()).await;
    let project =
        async |sql: String| run(&cluster, json!([{"op_type": "SegmentScan", "projections": [sql + " AS n"]}])).await;
    let nested = |open: &str, close: &str, levels| format!("{}logseq{}", open.repeat(levels), close.repeat(levels));
    for (sql, value) in [
        (nested("", " + 1", 50), json!(51)),
        (nested("", " = 0 OR logseq", 200) + " = 1", json!(true)),
        (nested("coalesce(", ", 0)", 8), json!(1)),
        (format!("logseq IN ({})", (0..20_000).format(", ")), json!(true)),
    ] {
        assert_eq!(project(sql).await.unwrap().json()[0]["n"], value);
    }
    for sql in [
        nested("", " + 1", 200),
        nested("", " + 1", 100_000),
        nested("(", ")", 1000),
        nested("- ", "", 1000),
        nested("coalesce(", ", 0)", 40),
        nested("(", " BETWEEN 0 AND 1)::int", 20),
    ] {
        assert_refused(project(sql).await, Code::InvalidArgument, "operator 1");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_past_those_running_and_waiting_are_refused() {
    let cluster = Cluster::start(Shape {
        limits: Limits { running_queries: 1, waiting_queries: 2, ..Limits::default() },
        ..Shape::new(1, 1)
    })
    .await;
    // None of these writes ever finishes. So 8 fill the node's limit on running writes, 2 wait in its queue, and the
    // rest are refused.
    let mut stub = BacksightServiceClient::connect(format!("http://{}", cluster.addresses[0])).await.unwrap();
    let open = |_| {
        let mut stub = stub.clone();
        async move { stub.load(futures::stream::pending()).await }
    };
    let mut loads: FuturesUnordered<_> = (0..13).map(open).collect();
    for _ in 0..3 {
        let refusal = loads.next().await.unwrap().unwrap_err();
        assert!(
            refusal.code() == Code::ResourceExhausted && refusal.message().contains("2 writes are waiting"),
            "{refusal}"
        );
    }
    stub.status(backsight_proto::StatusRequest {}).await.unwrap();
}

#[test]
fn a_node_holds_the_stages_of_another_to_its_own_limits() {
    let folder = Folder::new();
    folder.write("ids.csv", format!("id\n{}\n", (0..30_000).format("\n")));
    folder.ok("load ids.csv");
    let widest = json!([{"function": "union", "column": "lpad(artifact_id, 2000)"}]);
    folder.write(
        "plan.json",
        plan(json!([{"op_type": "SegmentScan"}, {"op_type": "Aggregation", "aggregates": widest}])),
    );
    for flag in ["--query-memory 1KiB", "--query-timeout 1ms"] {
        let worker = Server::start(&folder, flag);
        let coordinator = Server::start(&folder, &format!("--peers {}", worker.address));
        eventually("they are a cluster", || {
            !folder.ok(&format!("status --server {}", coordinator.address)).text().contains("down")
        });
        folder
            .run(&format!("plan plan.json --server {}", coordinator.address))
            .exits(1, &[flag.split(' ').next().unwrap()]);
    }
}
