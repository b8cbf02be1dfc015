//! Nodes in processes of their own: where the work runs, and what happens when one is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::process::Stdio;

use itertools::Itertools;
use serde_json::{Value, json};

use crate::harness::{Folder, Outcome, Port, Server, assert_mentions, eventually, http, plan};

const ARTIFACTS: u64 = 600;

/// Creates a store with artifacts of three types, linked by edges into one cycle.
fn ring() -> Folder {
    let folder = Folder::new();
    let rows = (0..ARTIFACTS).map(|n| format!("n{n},,,{},{n}\n,n{n},n{},7,\n", n % 3, (n + 1) % ARTIFACTS));
    folder.write("ring.csv", format!("id,from,to,type,n\n{}", rows.format("")));
    folder.ok("load ring.csv");
    folder
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn total<'a>(runs: impl IntoIterator<Item = &'a Value>) -> u64 {
    runs.into_iter().map(|run| number(&run["rows"])).sum()
}

fn scans(runs: &[Value]) -> Vec<&Value> {
    runs.iter().filter(|run| run["detail"].as_str().unwrap().starts_with("read ")).collect()
}

#[test]
fn each_node_scans_its_own_shards_and_sends_partial_aggregates() {
    let folder = ring();
    let servers = Server::cluster::<3>(&folder, "");
    let aggregates = json!([{"function": "count"}, {"function": "sum", "column": "(attrs->>'n')::bigint", "as": "n"}]);
    let operators = json!([
        {"op_type": "SegmentScan", "source": "artifacts"},
        {"op_type": "TombstoneShadow"},
        {"op_type": "Aggregation", "group_by": ["type_tag"], "aggregates": aggregates},
    ]);
    folder.write("sums.json", plan(operators));

    for coordinator in servers.iter().map(|server| &server.address) {
        let mut owned = BTreeMap::<String, (BTreeSet<u64>, u64)>::new();
        for shard in folder.json(&format!("status --server {coordinator}")) {
            let (shards, rows) = owned.entry(shard["owner"].to_string()).or_default();
            shards.insert(number(&shard["shard"]));
            *rows += number(&shard["artifact_versions"]);
        }
        assert_eq!(owned.len(), 3);

        let runs = folder.json(&format!("plan sums.json --analyze --server {coordinator}"));
        let scanned = scans(&runs).into_iter().map(|run| {
            let shards = run["shards"].as_array().unwrap().iter().map(number).collect();
            (run["node"].to_string(), (shards, number(&run["rows"])))
        });
        assert_eq!(scanned.sorted().collect_vec(), owned.into_iter().collect_vec());

        let partials = runs.iter().filter(|run| run["detail"].as_str().unwrap().starts_with("partial")).collect_vec();
        let received = runs.iter().filter(|run| run["operator"] == "ShardDispatch").exactly_one().unwrap();
        assert_eq!(partials.len(), 3);
        assert_eq!((&received["node"], &received["inputs"][0]), (&json!(coordinator), &partials[0]["step"]));
        assert_eq!(total([received]), total(partials));
        assert!(total([received]) <= 3 * 8, "more than a row for each type and shard: {received}");

        let sum = |tag| json!({"type_tag": tag, "count": 200, "n": (tag..ARTIFACTS).step_by(3).sum::<u64>()});
        assert_eq!(folder.json(&format!("plan sums.json --server {coordinator}")), [0, 1, 2].map(sum));
    }
}

#[test]
fn an_operator_that_feeds_several_runs_once() {
    let folder = ring();
    let servers = Server::cluster::<3>(&folder, "");
    let mut operators = vec![json!({"op_type": "SegmentScan", "source": "artifacts"})];
    for _ in 0..40 {
        let top = operators.len();
        let side = |tags| json!({"op_type": "SIMDFilter", "inputs": [top], "constraints": {"type_tag": tags}});
        operators.extend([side([0, 1]), side([1, 2]), json!({"op_type": "Merge", "inputs": [top + 1, top + 2]})]);
    }
    operators.push(json!({"op_type": "Aggregation", "aggregates": [{"function": "count"}]}));
    folder.write("diamonds.json", plan(operators.into()));

    for flags in ["", "--without rewrites"] {
        let line = format!("plan diamonds.json --server {} {flags}", servers[0].address);
        assert_eq!(folder.json(&line), [json!({"count": ARTIFACTS})]);
        assert_eq!(total(scans(&folder.json(&format!("{line} --analyze")))), ARTIFACTS);
    }
}

#[test]
fn a_node_killed_in_the_middle_of_a_result_changes_no_byte() {
    let folder = Folder::new();
    folder.write("many.csv", format!("id\n{}\n", (0..40_000).format("\n")));
    folder.ok("load many.csv");
    // The result is about 160 MB, far more than the buffers between the nodes and the reader can hold. So most of it is
    // still unsent when the node is killed.
    let wide = json!([{"op_type": "SegmentScan", "projections": ["artifact_id", "repeat('.', 4000) AS filling"]}]);
    folder.write("wide.json", plan(wide));
    let [coordinator, mut victim, _third] = Server::cluster(&folder, "");

    let mut command = folder.command(&format!("plan wide.json --format csv --server {}", coordinator.address));
    let mut reader = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut start = vec![0; 1 << 20];
    reader.stdout.as_mut().unwrap().read_exact(&mut start).unwrap();
    victim.kill();
    let rest = Outcome::new(reader.wait_with_output().unwrap()).exits(0, &[]).stdout;

    let filling = ".".repeat(4000);
    let rows = (0..40_000).map(|id| id.to_string()).sorted().map(|id| format!("{id},{filling}\n"));
    assert!([start, rest].concat() == format!("artifact_id,filling\n{}", rows.format("")).into_bytes());
    let status = folder.ok(&format!("status --server {}", coordinator.address));
    assert_mentions(status.text(), &[&format!("{}: down", victim.address)]);
}

#[test]
fn the_last_node_standing_answers_alone() {
    let folder = ring();
    let [last, mut second, mut third] = Server::cluster(&folder, "");
    let line = format!("trace n0 --both --depth 20 --server {}", last.address);
    let whole = folder.json(&line);
    assert_eq!(whole.len(), 40);
    for victim in [&mut second, &mut third] {
        victim.kill();
        assert_eq!(folder.json(&line), whole);
    }
}

#[test]
fn a_peer_on_another_store_is_left_out() {
    let folder = ring();
    let elsewhere = Folder::new();
    let port = Port::reserve();
    let stranger = Server::start(&elsewhere, &format!("--peers {}", port.address));
    let node = Server::on(port, &folder, &format!("--peers {}", stranger.address));

    let status = format!("status --server {}", node.address);
    assert_mentions(folder.ok(&status).text(), &[&format!("{}: down: it serves another store", stranger.address)]);
    assert!(folder.json(&status).iter().all(|shard| shard["owner"] == node.address));
    assert_eq!(folder.json(&format!("diff 0 --server {}", node.address)).len() as u64, 2 * ARTIFACTS);
}

#[test]
fn an_acknowledged_commit_is_on_every_node_at_once_and_outlives_its_writer() {
    let folder = Folder::new();
    let mut servers = Server::cluster::<3>(&folder, "");
    for writer in 0..3 {
        folder.write("row.csv", format!("id\nfrom-{writer}\n"));
        folder.ok(&format!("load row.csv --server {}", servers[writer].address));
        servers[writer].kill();
        let others = servers[writer + 1..].iter().map(|server| format!("--server {}", server.address));
        for place in others.chain([String::new()]) {
            assert_eq!(folder.json(&format!("diff 0 {place}")).len(), writer + 1);
        }
    }
}

#[test]
fn large_walks_trade_numbers_once_they_are_learnt_and_outlive_a_restart() {
    const NODES: u64 = 9_000;
    let folder = Folder::new();
    // The graph is a root, a wide layer below the root, and two edges from each node of that layer into a second layer.
    let name = |layer: &str, n: u64| format!("{layer}-with-a-long-name-{}", n % NODES);
    let edges = (0..NODES).map(|n| {
        let middle = name("middle", n);
        format!("root,{middle}\n{middle},{}\n{middle},{}\n", name("leaf", n), name("leaf", 7 * n + 1))
    });
    folder.write("wide.csv", format!("from,to\n{}", edges.format("")));
    folder.ok("load wide.csv");
    let aggregates = json!([{"function": "count"}, {"function": "count_distinct", "column": "node_id", "as": "nodes"}]);
    let walk = json!({"op_type": "TGKTraversal", "start": ["root"]});
    folder.write("edges.json", plan(json!([walk, {"op_type": "Aggregation", "aggregates": aggregates}])));
    folder.write("nodes.json", plan(json!([walk, {"op_type": "Aggregation", "aggregates": [aggregates[1]]}])));
    let [coordinator, mut other] = Server::cluster(&folder, "");
    let ask = |plan: &str| folder.json(&format!("plan {plan} --server {}", coordinator.address));
    let bytes_of_a_walk = |other: &Server| {
        let traffic = || {
            let metrics = http().build().unwrap().get(format!("http://{}/metrics", other.address)).send().unwrap();
            let of_rounds = |line: &&str| line.starts_with("backsight_call_traffic") && line.contains("\"Expand\"");
            let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap();
            metrics.text().unwrap().lines().filter(of_rounds).map(value).sum::<u64>()
        };
        let before = traffic();
        assert_eq!(ask("nodes.json"), [json!({"nodes": 2 * NODES})]);
        traffic() - before
    };

    for _ in 0..2 {
        let walks = [(); 4].map(|()| bytes_of_a_walk(&other));
        assert!(walks[3] > 0 && walks[3] * 2 < walks[0], "{walks:?}");
        assert_eq!(ask("edges.json"), folder.json("plan edges.json"));
        // A restarted peer assigns new numbers to graph node ids, so the coordinator's peer dictionary is stale, and
        // the coordinator does not know that yet.
        other.restart(&folder);
        eventually("the node is back", || {
            !folder.ok(&format!("status --server {}", coordinator.address)).text().contains("down")
        });
        folder.ok(&format!("trace {} --up --server {}", name("leaf", 5), other.address));
    }
}
