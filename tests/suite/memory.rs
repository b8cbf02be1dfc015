//! Queries on ten times `--query-memory` finish by spilling. What cannot spill fails alone, and so does a job that is too
//! large.

use backsight::node::Limits;
use backsight_client::Client;
use backsight_proto::{LoadStart, QueryRequest};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::harness::{Calls, Cluster, Folder, Server, Shape, eventually, memory, plan, request};

/// The least memory with which a query is first tried in memory. So these tests also cover the switch to out of core.
const MEMORY: usize = 16 << 20;

/// With 4,000 bytes of text in each, these are ten times [`MEMORY`].
const ROWS: u64 = 42_000;

/// A table `t` in which `note` is different in each row, and sorts in another order than `id`.
async fn ten_times_the_memory(nodes: usize) -> Cluster {
    let limits = Limits { query_memory: MEMORY, ..Limits::default() };
    let cluster = Cluster::start(Shape { limits, ..Shape::new(4, nodes) }).await;
    let quarter = |at: u64| {
        let note = format!("lpad((value * 11 % {ROWS})::text, 8, '0') || repeat('.', 3992)");
        let rows = format!("range({}, {})", at * ROWS / 4, (at + 1) * ROWS / 4);
        format!("SELECT value AS id, value % 100 AS k, {note} AS note FROM {rows}")
    };
    ask(cluster.client(0), &format!("CREATE TABLE t AS {}", quarter(0))).await;
    for at in 1..4 {
        ask(cluster.client(0), &format!("INSERT INTO t {}", quarter(at))).await;
    }
    cluster
}

async fn ask(client: &Client, sql: &str) -> Vec<Value> {
    client.rows(QueryRequest::sql(sql)).await.unwrap_or_else(|error| panic!("{sql}: {error}")).json()
}

/// Asserts that each query gives one row, in which `n` is the number beside the query.
async fn assert_counts(nodes: usize, queries: &[(&str, u64)]) {
    let cluster = ten_times_the_memory(nodes).await;
    for (sql, count) in queries {
        assert_eq!(ask(cluster.client(0), sql).await, [json!({"n": count})], "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sorts_groupings_and_distinct_counts_spill() {
    let in_order = "SELECT left(note, 8)::bigint + 1 = row_number() OVER (ORDER BY note) AS is_right FROM t";
    let queries = [
        (&*format!("SELECT count_if(is_right) AS n FROM ({in_order})"), ROWS),
        ("SELECT left(note, 8)::bigint AS n FROM t ORDER BY note LIMIT 1 OFFSET 30000", 30_000),
        ("SELECT count_if(one = 1) AS n FROM (SELECT note, count(*) AS one FROM t GROUP BY note)", ROWS),
        ("SELECT count(DISTINCT note) + count(DISTINCT k) + count(*) AS n FROM t", 2 * ROWS + 100),
    ];
    assert_counts(1, &queries).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_spill_on_every_node() {
    let queries = [
        ("SELECT count_if(a.id = b.id) AS n FROM t a JOIN t b USING (note)", ROWS),
        ("SELECT count(*) AS n FROM t a FULL JOIN t b ON a.note = b.note AND a.k + b.k < 100", ROWS * 3 / 2),
    ];
    assert_counts(2, &queries).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_that_is_out_of_core_keeps_its_condition() {
    let limits = Limits { query_memory: 0, ..Limits::default() };
    let cluster = Cluster::start(Shape { limits, ..Shape::new(1, 1) }).await;
    let client = cluster.client(0);
    ask(client, "CREATE TABLE t AS SELECT value AS id, 9 - value AS a, value AS b FROM range(4)").await;
    let constant = "SELECT count(*) AS n FROM t x FULL JOIN t y ON x.id = y.id AND NULL";
    assert_eq!(ask(client, constant).await, [json!({"n": 8})]);
    for key in ["[{}.b]", "to_timestamp({}.b)", "{}.b * INTERVAL '1 hour'"] {
        let [outer, inner] = ["x", "y"].map(|table| key.replace("{}", table));
        let exists = format!(
            "SELECT count(*) AS n FROM t x WHERE EXISTS (SELECT 1 FROM t y WHERE {outer} = {inner} AND y.id > 0)"
        );
        assert_eq!(ask(client, &exists).await, [json!({"n": 3})]);
    }
    // The result has the join's keys, and lacks the columns that its condition uses.
    let narrowed = "SELECT x.id, x.b, y.id AS other, y.b AS c FROM t x JOIN t y ON x.id = y.id AND x.a > y.a - y.b + 2";
    assert_eq!(ask(client, narrowed).await, [json!({"id": 3, "b": 3, "other": 3, "c": 3})]);
}

/// The subqueries hide their sizes, so the planner cannot tell that the large side is not the one to hold.
#[tokio::test(flavor = "multi_thread")]
async fn joins_without_equal_keys_spill_whichever_side_is_large() {
    let few = "(SELECT value * 100 AS low FROM range(3)) r";
    let near = "id >= low AND id < low + 10";
    let count = |from: String| format!("SELECT sum(coalesce(octet_length(note), 4000)) / 4000 AS n FROM {from}");
    let queries = [
        (&*count(format!("t, {few}")), 3 * ROWS),
        (&*count(format!("t JOIN {few} ON {near}")), 30),
        (&*count(format!("t LEFT JOIN {few} ON id >= low")), 3 * ROWS - 300),
        (&*count(format!("t RIGHT JOIN {few} ON id < low")), 301),
        (&*count(format!("t WHERE NOT EXISTS (SELECT 1 FROM {few} WHERE {near})")), ROWS - 30),
        (&*count("t WHERE (note, k) NOT IN (SELECT note, k FROM t WHERE id >= 7)".into()), 7),
        (&*count("t WHERE note NOT IN (SELECT note FROM t u WHERE u.k = t.k AND id >= 7)".into()), 7),
    ];
    assert_counts(2, &queries).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_spill_whether_their_partitions_are_small_or_the_whole_table() {
    let count = |holds: &str| {
        format!(
            "SELECT sum(octet_length(note)) FILTER (WHERE holds) / 4000 AS n FROM (SELECT note, {holds} AS holds FROM t)"
        )
    };
    let queries = [
        (&*count(&format!("count(*) OVER (PARTITION BY k) = {}", ROWS / 100)), ROWS),
        (&*count(&format!("max(id) OVER () = {}", ROWS - 1)), ROWS),
        (&*count(&format!("ntile(4) OVER (ORDER BY note) = left(note, 8)::bigint / {} + 1", ROWS / 4)), ROWS),
    ];
    assert_counts(1, &queries).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operators_of_a_plan_spill() {
    const ROWS: usize = 10_000;

    let scan = json!({"op_type": "SegmentScan", "source": "artifacts"});
    let padded = "artifact_id || repeat('.', 2500) AS padded";
    let count = json!({"op_type": "Aggregation", "aggregates": [{"function": "count", "as": "n"}]});
    let plans = [
        json!([scan, {"op_type": "LimitOffset", "order_by": [{"column": padded}], "offset": 1, "limit": ROWS}, count]),
        json!([scan, {"op_type": "Aggregation", "group_by": [padded]}, {"op_type": "LimitOffset", "offset": 1}, count]),
        json!([scan, {"op_type": "Aggregation", "aggregates": [{"function": "count_distinct",
            "column": "nullif(artifact_id, '0') || repeat('.', 2500)", "as": "n"}]}]),
        // The Merge's two inputs share one scan. One input yields nothing until the whole scan has been read, so the
        // rows for the other input must be buffered.
        json!([scan, {"op_type": "LimitOffset", "offset": ROWS - 1},
            {"op_type": "LimitOffset", "inputs": [1], "offset": 1}, {"op_type": "Merge", "inputs": [2, 3]}, count]),
    ];
    for query_memory in [0, MEMORY] {
        let limits = Limits { query_memory, ..Limits::default() };
        let cluster = Cluster::start(Shape { limits, ..Shape::new(4, 2) }).await;
        cluster.client(0).load_text(LoadStart::default(), &format!("id\n{}\n", (0..ROWS).format("\n"))).await.unwrap();
        for operators in &plans {
            let rows = cluster.client(0).rows(request(plan(operators.clone()))).await.unwrap();
            assert_eq!(rows.json(), [json!({"n": ROWS - 1})], "{operators}");
        }
    }
}

/// A node with [`MEMORY`] for queries, and as much for its cache and for jobs.
fn small_node(folder: &Folder, flags: &str) -> Server {
    Server::start(folder, &format!("--query-memory {MEMORY}B --cache-size {MEMORY}B --job-memory {MEMORY}B {flags}"))
}

/// Asserts that the node has kept within the manual's bound, has freed what it held, and still answers.
#[track_caller]
fn assert_unharmed(folder: &Folder, server: &Server) {
    // The program's own code is left out, since a debug build has several times as much of it.
    let [peak, code] = ["VmHWM", "RssFile"].map(|name| memory(server.id(), name).unwrap());
    assert!(peak - code <= 3 * (MEMORY as u64 >> 20) + 512, "{peak} MiB");
    let held = ["query_memory_usage_bytes", "spill_usage_bytes", "job_memory_usage_bytes"];
    eventually("all is freed", || held.iter().all(|name| server.metric(name) < 1e6));
    assert_eq!(folder.json(&format!("sql 'SELECT 1 AS n' --server {}", server.address)), [json!({"n": 1})]);
}

fn run_sql(folder: &Folder, server: &Server, sql: &str) -> crate::harness::Outcome {
    folder.write("query.sql", sql);
    folder.run(&format!("sql -f query.sql --server {}", server.address))
}

#[test]
fn a_large_value_that_is_copied_into_every_row_gets_smaller_batches() {
    let folder = Folder::new();
    let server = small_node(&folder, "");
    // Each of these would make one batch of a gigabyte.
    let long = "repeat('.', 1000000)";
    for column in [
        "repeat('.', 1000000 + value % 1)".to_owned(),
        long.to_owned(),
        "(SELECT max(repeat('.', 1000000 + value)) FROM range(1))".to_owned(),
        "string_agg(repeat('.', 1000), '') OVER ()".to_owned(),
    ] {
        let sql = format!(
            "SELECT sum(octet_length(text || (value % 10))) AS n FROM (SELECT value, {column} AS text FROM range(1000))"
        );
        assert_eq!(run_sql(&folder, &server, &sql).exits(0, &[]).text(), "n\n1000001000\n", "{column}");
    }
    assert_unharmed(&folder, &server);
}

#[test]
fn what_cannot_spill_fails_alone() {
    let folder = Folder::new();
    let server = small_node(&folder, "");
    for sql in [
        "SELECT length(string_agg(repeat('.', 1000 + value % 2), '')) FROM range(1000000)",
        "SELECT max(length(text)) FROM (SELECT string_agg(repeat('.', 20000), '') OVER (ORDER BY value) AS text FROM range(8000))",
        "SELECT length(repeat('x', 900000000))",
        "SELECT count(*), max(list) FROM (SELECT unnest(list), list FROM (SELECT range(100000) AS list))",
        "WITH RECURSIVE t(text) AS (SELECT 'x' UNION ALL SELECT text || text FROM t) SELECT max(length(text)) FROM t",
    ] {
        run_sql(&folder, &server, sql).exits(1, &["--query-memory"]);
    }
    assert_unharmed(&folder, &server);
}

#[test]
fn a_query_that_would_spill_past_the_limit_fails() {
    let folder = Folder::new();
    let server = small_node(&folder, "--spill-limit 4MiB");
    let sql = "SELECT value || repeat('.', 500) AS text FROM range(200000) ORDER BY text DESC";
    run_sql(&folder, &server, sql).exits(1, &["--spill-limit"]);
    assert_unharmed(&folder, &server);
}

#[test]
fn a_job_past_its_memory_or_its_time_fails_alone() {
    let folder = Folder::new();
    let columns = json!([{"name": "customer", "kind": "key"}, {"name": "amount", "kind": "amount"}]);
    folder.write(
        "plan.json",
        json!({"columns": columns, "primary": "amount", "root": {"op": "agg_net", "key": "customer"}}),
    );
    folder.write("small.csv", "customer,amount\na,1\na,-1\n");
    folder.write("large.csv", format!("customer,amount\n{}", "a,1\n".repeat(3_000_000)));
    let net = |file: &str, server: &Server| {
        folder.run(&format!("net {file}.csv --plan plan.json --name {file} --no-reports --server {}", server.address))
    };
    let server = small_node(&folder, "");
    net("large", &server).exits(1, &["--job-memory"]);
    assert_unharmed(&folder, &server);
    net("large", &Server::start(&folder, "--job-timeout 10ms")).exits(1, &["--job-timeout"]);
    net("small", &server).exits(0, &[]);
}
