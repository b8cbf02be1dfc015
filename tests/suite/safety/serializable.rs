//! SQL writes that race.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use backsight_client::Client;
use backsight_proto::{QueryRequest, SnapshotRef};
use futures::future::join_all;
use itertools::Itertools;
use serde_json::{Value, json};

use crate::harness::{Calls, Cluster, Shape};

async fn sql(client: &Client, text: &str) -> Vec<Value> {
    client.rows(QueryRequest::sql(text)).await.unwrap_or_else(|error| panic!("{text}: {error}")).json()
}

/// Runs a statement `count` times at once, over all the nodes.
async fn race(cluster: &Cluster, count: usize, text: impl Fn(usize) -> String) -> Vec<Value> {
    join_all((0..count).map(async |turn| sql(cluster.client(turn), &text(turn)).await.remove(0))).await
}

#[tokio::test(flavor = "multi_thread")]
async fn thirty_racing_increments_add_thirty() {
    let cluster = Cluster::start(Shape::new(2, 3)).await;
    sql(cluster.client(0), "CREATE TABLE t AS SELECT 0 AS n").await;
    race(&cluster, 30, |_| "CREATE OR REPLACE TABLE t AS SELECT n + 1 AS n FROM T".into()).await;
    assert_eq!(sql(cluster.client(1), "SELECT n FROM t").await, [json!({"n": 30})]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_counts_wherever_it_stands_in_a_statement() {
    let cluster = Cluster::start(Shape::new(2, 3)).await;
    for select in [
        "SELECT 7 WHERE NOT EXISTS (SELECT 1 FROM t WHERE n = 7)",
        "SELECT 7 WHERE 7 NOT IN (SELECT n FROM t)",
        "SELECT 7 EXCEPT SELECT n FROM t",
        "SELECT 7 WHERE (SELECT count(*) FROM t) = 0",
        "WITH seen AS (SELECT count(*) AS c FROM t) SELECT 7 FROM seen WHERE c = 0",
        "SELECT 7 FROM (SELECT count(*) AS c FROM t FOR SYSTEM_TIME AS OF '2200-01-01') WHERE c = 0",
        "SELECT 7 WHERE NOT EXISTS (SELECT 1 FROM parts WHERE table_name = 't')",
        "SELECT 7 WHERE NOT EXISTS (SELECT 1 FROM edges WHERE to_node = 'table:t')",
        "SELECT 7 WHERE NOT EXISTS (SELECT 1 FROM traverse('table:t', direction => 'both'))",
    ] {
        sql(cluster.client(0), "CREATE OR REPLACE TABLE t (n BIGINT)").await;
        let outcomes = race(&cluster, 4, |_| format!("INSERT INTO t {select}")).await;
        assert_eq!(outcomes.iter().map(|outcome| outcome["count"].as_u64().unwrap()).sum::<u64>(), 1, "{select}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn of_racing_conditional_creates_or_drops_one_commits_and_none_fails() {
    let cluster = Cluster::start(Shape::new(2, 3)).await;
    let create = |turn: usize| format!("CREATE TABLE IF NOT EXISTS {} AS SELECT 1 AS n", ["t", "\"T\""][turn % 2]);
    for outcomes in [race(&cluster, 6, create).await, race(&cluster, 6, |_| "DROP TABLE IF EXISTS t".into()).await] {
        assert_eq!(outcomes.iter().filter(|outcome| !outcome["logseq"].is_null()).count(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_statements_finish_beside_a_feed_that_never_pauses_and_lose_none_of_its_rows() {
    let cluster = Cluster::start(Shape::new(2, 2)).await;
    let is_over = AtomicBool::new(false);
    sql(cluster.client(0), "CREATE TABLE t AS SELECT 0 AS n").await;
    let feed = async {
        let mut appended = 0;
        while !is_over.load(SeqCst) {
            appended += 1;
            sql(cluster.client(0), &format!("INSERT INTO t VALUES ({appended})")).await;
        }
        appended
    };
    let slow = async {
        let busy = "(SELECT count(*) FROM range(300000) WHERE value % 7 = 3) > 0";
        sql(cluster.client(1), &format!("CREATE OR REPLACE TABLE t AS SELECT n FROM t WHERE {busy}")).await;
        let made = sql(cluster.client(1), &format!("CREATE TABLE u AS SELECT n FROM t WHERE {busy}")).await;
        is_over.store(true, SeqCst);
        made[0]["logseq"].as_u64().unwrap()
    };
    let (appended, made) = tokio::join!(feed, slow);
    assert_eq!(sql(cluster.client(0), "SELECT n FROM t").await, (0..=appended).map(|n| json!({"n": n})).collect_vec());
    let just_before = format!("SELECT n FROM t VERSION AS OF {}", made - 1);
    assert_eq!(sql(cluster.client(0), "SELECT n FROM u").await, sql(cluster.client(0), &just_before).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_names_its_snapshot_reads_that_one() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let client = cluster.client(0);
    sql(client, "CREATE TABLE t AS SELECT 1 AS n").await;
    sql(client, "INSERT INTO t VALUES (2)").await;
    let pinned =
        QueryRequest { snapshot: Some(SnapshotRef::logseq(1)), ..QueryRequest::sql("INSERT INTO t SELECT n FROM t") };
    client.rows(pinned).await.unwrap();
    sql(client, "INSERT INTO t SELECT 10 * n FROM t VERSION AS OF 1").await;
    assert_eq!(sql(client, "SELECT n FROM t").await, [1, 2, 1, 10].map(|n| json!({"n": n})));
}
