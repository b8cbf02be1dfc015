//! `agg`, `agg add` and `serve --agg`.

use std::ops::Range;
use std::time::Duration;

use itertools::Itertools;
use serde_json::json;

use super::cells;
use crate::harness::{Folder, S3Server, Server, assert_mentions, plan};

const MIDNIGHT: u64 = 1_704_067_200_000;

/// Writes a CSV dump of one-minute candles, and adds it with `agg add`. Minute `n` has a close of `n + 0.5` and a
/// volume of 2.
fn add(folder: &Folder, root: &str, symbol: &str, minutes: Range<u64>) {
    let row =
        |n: u64| format!("{0},1,9,1,{n}.5,2,{1},3,4,1,1,0\n", MIDNIGHT + n * 60_000, MIDNIGHT + n * 60_000 + 59_999);
    folder.write(&format!("{symbol}-1m-2024-01.csv"), minutes.map(row).join(""));
    folder.ok(&format!("agg add {root} {symbol}-1m-2024-01.csv --limit 10"));
}

fn wait_for(folder: &Folder, server: &Server, expected: &str) {
    let query = format!("sql 'SELECT symbol, count(*) AS n FROM klines GROUP BY symbol' --server {}", server.address);
    let is_there = |_| {
        std::thread::sleep(Duration::from_millis(100));
        cells(&folder.json(&query), "symbol n") == expected
    };
    assert!((0..300).any(is_there), "klines never had {expected}");
}

#[test]
fn a_plan_goes_from_a_slice_to_its_part_and_sums_it_on_the_node_that_owns_it() {
    let folder = Folder::new();
    add(&folder, "market", "AAA", 0..120);
    folder.ok("agg market --once --batch-slices 2");
    let servers = Server::cluster::<3>(&folder, "");
    folder.write(
        "slices.sql",
        "SELECT 'slice:binance/AAA/1m/limit=10:' || slice_hash AS id FROM klines WHERE close % 20 = 10.5",
    );
    let slices = folder.json("sql -f slices.sql");
    assert_eq!(slices.len(), 6);

    for ((first, slice), server) in (0..).step_by(20).zip(slices).zip(servers.iter().cycle()) {
        let aggregates = json!([{"function": "count"}, {"function": "sum", "column": "close", "as": "closes"}]);
        let operators = json!([
            {"op_type": "TGKTraversal", "start": [slice["id"]], "traversal_depth": 1, "emit": "artifacts"},
            {"op_type": "SegmentScan", "table": "klines", "inputs": [1]},
            {"op_type": "Aggregation", "aggregates": aggregates},
        ]);
        folder.write("part.json", plan(operators));
        let ask = |command: &str| folder.json(&format!("{command} --server {}", server.address));
        assert_eq!(
            cells(&ask("plan part.json"), "count closes"),
            format!("20 {}.00000000", (first..first + 20).sum::<u64>() + 10)
        );

        // A part and its artifact belong to the same shard, so the node that finds the artifact is the node that should
        // scan the part.
        let runs = ask("plan part.json --analyze");
        let emitting = |detail: &str| {
            let runs = runs.iter().filter(|run| run["detail"].as_str().unwrap().contains(detail) && run["rows"] != 0);
            runs.map(|run| (run["node"].clone(), run["rows"].clone())).collect_vec()
        };
        let part = format!("part:klines:{}", first / 20 + 1);
        folder
            .write("artifact.json", plan(json!([{"op_type": "SegmentScan", "constraints": {"artifact_id": [part]}}])));
        let found =
            ask("plan artifact.json --analyze").into_iter().find(|run| run["runs_on"] == "shards" && run["rows"] == 1);
        let owner = found.unwrap()["node"].clone();
        assert_eq!(emitting("klines"), [(owner.clone(), json!(20))]);
        assert!(emitting("partial").iter().any(|(node, _)| *node == owner));
    }
}

#[test]
fn a_dump_becomes_a_slice_with_its_values_as_they_were_spelled() {
    let folder = Folder::new();
    folder.write("X-1m-2024-01.csv", "1,1.5,1,1,1,1,2,1,1,1,1,0\n3,1.250,1,1,1,1,4,1,1,1,1,0\n");
    assert_eq!(folder.ok("agg add market X-1m-2024-01.csv").stderr, "");
    let slice = folder.path("market/binance/klines/raw/X/1m/limit=1000/responses").read_dir().unwrap().next().unwrap();
    assert_mentions(&std::fs::read_to_string(slice.unwrap().path()).unwrap(), &[r#"[1,"1.5","#, r#"[3,"1.250","#]);
}

#[test]
fn a_day_opens_only_its_own_parts() {
    let folder = Folder::new();
    add(&folder, "market", "AAA", 0..5 * 1440);
    add(&folder, "market", "BBB", 0..2 * 1440);
    folder.ok("agg market --once");
    let bounds = format!("open_time BETWEEN {} AND {}", MIDNIGHT + 86_400_000, MIDNIGHT + 2 * 86_400_000 - 1);
    for day in ["open_at >= '2024-01-02' AND open_at < '2024-01-03'", "open_at::date = '2024-01-02'", &bounds] {
        folder.write(
            "day.sql",
            format!("SELECT sum(close * volume) / sum(volume) AS vwap FROM klines WHERE symbol = 'AAA' AND {day}"),
        );
        assert_eq!(folder.json("sql -f day.sql"), [json!({"vwap": "2160.000000000000000000"})]);
        assert_mentions(folder.ok("sql -f day.sql --explain").text(), &["2 parts of klines"]);
    }
}

#[test]
fn nodes_pack_what_arrives_and_take_over_from_one_that_stops() {
    let folder = Folder::new();
    add(&folder, "market", "AAA", 0..25);
    let [first, second] = Server::cluster::<2>(&folder, "--agg market --batch-slices 2 --idle 100ms --partial 100ms");
    wait_for(&folder, &first, "AAA 25");
    ["BBB", "CCC", "DDD"].iter().for_each(|symbol| add(&folder, "market", symbol, 0..5));
    wait_for(&folder, &second, "AAA 25, BBB 5, CCC 5, DDD 5");

    assert!(first.stop());
    ["AAA", "BBB", "CCC", "DDD"].iter().for_each(|symbol| add(&folder, "market", symbol, 0..40));
    wait_for(&folder, &second, "AAA 40, BBB 40, CCC 40, DDD 40");
}

#[test]
fn a_torn_slice_fails_alone_and_a_torn_manifest_fails_its_dataset() {
    let folder = Folder::new();
    ["AAA", "BBB"].iter().for_each(|symbol| add(&folder, "market", symbol, 0..30));
    let raw = |symbol: &str| format!("market/binance/klines/raw/{symbol}/1m/limit=10");
    let slice = folder.path(&format!("{}/responses", raw("BBB"))).read_dir().unwrap().next().unwrap().unwrap().path();
    std::fs::write(slice, "[[1,").unwrap();
    folder.run("agg market --once").exits(0, &["failed: ", "cut short"]);
    assert_eq!(cells(&folder.json("sql 'SELECT symbol FROM agg_failures'"), "symbol"), "BBB");

    folder.write(&format!("{}/manifest.json", raw("AAA")), "{\"slices\": {");
    add(&folder, "market", "CCC", 0..1);
    folder.run("agg market --once").exits(1, &["AAA", "manifest.json"]);
    let counts = folder.json("sql 'SELECT symbol, count(*) AS n FROM klines GROUP BY symbol'");
    assert_eq!(cells(&counts, "symbol n"), "AAA 30, BBB 20, CCC 1");
    folder.refused("agg nowhere --once", &["nowhere"]);
}

#[test]
fn raw_and_the_store_may_both_be_on_s3() {
    let s3 = S3Server::start();
    let mut folder = s3.folder();
    folder.variables.push(("BACKSIGHT_DATA", "s3://bucket/store".into()));
    add(&folder, "s3://bucket/market", "AAA", 0..25);
    folder.ok("agg s3://bucket/market --once --batch-slices 2");
    add(&folder, "s3://bucket/market", "AAA", 20..45);
    folder.run("agg s3://bucket/market --once --batch-slices 2").exits(0, &["2 parts in all"]);
    let totals = folder.json("sql 'SELECT count(*) AS n, count(DISTINCT open_time) AS times FROM klines'");
    assert_eq!(totals, [json!({"n": 45, "times": 45})]);
}
