//! SQL on more rows than one batch holds, or than memory holds.

use backsight::node::Limits;
use backsight_proto::QueryRequest;
use serde_json::{Value, json};

use crate::harness::{Calls, Cluster, Shape, assert_mentions};

async fn cluster_with(query_memory: usize, statements: &[&str]) -> Cluster {
    let cluster =
        Cluster::start(Shape { limits: Limits { query_memory, ..Limits::default() }, ..Shape::new(4, 2) }).await;
    for statement in statements {
        ask(&cluster, statement).await;
    }
    cluster
}

async fn ask(cluster: &Cluster, sql: &str) -> Vec<Value> {
    cluster.client(0).rows(QueryRequest::sql(sql)).await.unwrap().json()
}

async fn physical_plan(cluster: &Cluster, sql: &str) -> String {
    ask(cluster, &format!("EXPLAIN {sql}")).await[1]["plan"].as_str().unwrap().to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_as_of_join_runs_on_every_node_with_more_rows_than_fit_in_memory() {
    // Each symbol has a quote at every time that is a multiple of 10. The quotes total 60 MB, which exceeds the 40 MiB
    // of query memory.
    let quotes = |first| {
        format!(
            "SELECT value % 4 AS sym, value / 4 * 10 AS at, lpad('', 500) AS note FROM range({first}, {first} + 60000)"
        )
    };
    let cluster = cluster_with(
        40 << 20,
        &[
            &format!("CREATE TABLE quotes AS {}", quotes(0)),
            &format!("INSERT INTO quotes {}", quotes(60_000)),
            "CREATE TABLE trades AS SELECT value % 5 AS sym, value * 7 AS at FROM range(40000)",
        ],
    )
    .await;
    for (operator, wanted) in [(">=", "t.at / 10 * 10"), ("<", "t.at / 10 * 10 + 10")] {
        let sql = format!(
            "SELECT count(*) AS trades, count_if(q.at = {wanted} AND q.sym = t.sym) AS matched, sum(length(note)) AS bytes \
             FROM trades t ASOF LEFT JOIN quotes q ON t.sym = q.sym AND t.at {operator} q.at"
        );
        assert_eq!(ask(&cluster, &sql).await, [json!({"trades": 40_000, "matched": 32_000, "bytes": 16_000_000})]);
        assert_mentions(&physical_plan(&cluster, &sql).await, &["AsOfJoinExec", "NetworkShuffleExec"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_groups_are_sorted_in_about_the_memory_that_they_take() {
    let cluster =
        cluster_with(128 << 20, &["CREATE TABLE t AS SELECT md5(value::text) AS ref FROM range(300000)"]).await;
    let rows = cluster.client(0).rows(QueryRequest::sql("SELECT ref, count(*) FROM t GROUP BY ref")).await.unwrap();
    assert_eq!(rows.count(), 300_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_rows_of_a_join_are_found_without_the_others() {
    // The whole join has a million million rows.
    let cluster =
        cluster_with(1 << 30, &["CREATE TABLE t AS SELECT value AS id, value % 2 AS k FROM range(16000)"]).await;
    let sql = "SELECT a.id + b.id + c.id AS n FROM t a JOIN t b USING (k) JOIN t c ON c.k = b.k WHERE a.id > 0 LIMIT 2";
    assert_mentions(&physical_plan(&cluster, sql).await, &["Semi"]);
    assert_eq!(ask(&cluster, sql).await, [json!({"n": 3}), json!({"n": 5})]);
}

#[tokio::test(flavor = "multi_thread")]
async fn ordered_aggregates_and_fills_span_batches() {
    let cluster = cluster_with(1 << 30, &["CREATE TABLE t AS SELECT value AS id FROM range(20000)"]).await;
    let groups = "SELECT id % 3 AS k, list(id ORDER BY id DESC) AS ids, last(id) AS latest FROM t GROUP BY k";
    let sql = format!("SELECT sum(ids[1] - latest) AS off, sum(cardinality(ids)) AS n FROM ({groups})");
    assert_eq!(ask(&cluster, &sql).await, [json!({"off": 0, "n": 20_000})]);

    let fill = "last_value(CASE WHEN id % 9000 = 0 THEN id END IGNORE NULLS) OVER (ORDER BY id)";
    let sql = format!("SELECT count_if(filled = id / 9000 * 9000) AS n FROM (SELECT id, {fill} AS filled FROM t)");
    assert_eq!(ask(&cluster, &sql).await, [json!({"n": 20_000})]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_semi_join_does_not_visit_every_pair_that_matches() {
    // Ten thousand million pairs match.
    let cluster = cluster_with(1 << 30, &["CREATE TABLE t AS SELECT value % 3 AS k FROM range(210000)"]).await;
    for (test, rows) in [("EXISTS", 140_000), ("NOT EXISTS", 70_000)] {
        let sql = format!("SELECT count(*) AS n FROM t WHERE {test} (SELECT 1 FROM t u WHERE u.k + 1 = t.k)");
        assert_eq!(ask(&cluster, &sql).await, [json!({"n": rows})]);
    }
}
