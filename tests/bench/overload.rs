//! Overloads a node: with more queries than its queue holds, and with a store four times the size of its cache.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use backsight_client::Client;
use backsight_proto::{LoadStart, QueryRequest};
use futures::future::join_all;
use itertools::Itertools;
use serde_json::{Value, json};
use tonic::Code;

use crate::commits::artifacts;
use crate::harness::{Calls, Folder, Server, memory, plan, request};
use crate::{time, verdict};

const ARTIFACTS: usize = 1_000_000;

fn plans() -> [(&'static str, Value); 6] {
    let scan = json!({"op_type": "SegmentScan"});
    let shadow = json!({"op_type": "TombstoneShadow"});
    let count = json!({"op_type": "Aggregation", "group_by": ["type_tag"], "aggregates": [{"function": "count"}]});
    let walk =
        |depth: u64| json!({"op_type": "TGKTraversal", "start": ["a1"], "traversal_depth": depth, "direction": "both"});
    let last = json!({"op_type": "LimitOffset", "offset": 2 * ARTIFACTS, "limit": 10});
    let top = json!({"op_type": "LimitOffset", "limit": 10, "order_by": [{"column": "attrs->>'n'"}]});
    [
        ("count", json!([scan, shadow, count])),
        ("scan in order", json!([scan, shadow, last])),
        ("top ten", json!([scan, shadow, top])),
        ("3 hops", json!([walk(3)])),
        ("every hop", json!([walk(1_000), count])),
        (
            "index",
            json!([{"op_type": "SegmentScan", "index": "by_n"}, {"op_type": "LimitOffset", "offset": 500_000, "limit": 10}]),
        ),
    ]
}

async fn fill(client: &Client) {
    for first in (0..ARTIFACTS).step_by(ARTIFACTS / 10) {
        let numbers = first..first + ARTIFACTS / 10;
        let mut load = client.load(LoadStart::default());
        load.batch(&artifacts(numbers.clone())).await.unwrap();
        let ids = |times: usize| {
            Arc::new(StringArray::from_iter_values(numbers.clone().map(|n| format!("a{}", n * times % ARTIFACTS))))
                as ArrayRef
        };
        for times in [7_919, 2] {
            load.batch(&RecordBatch::try_from_iter([("from", ids(1)), ("to", ids(times))]).unwrap()).await.unwrap();
        }
        load.finish().await.unwrap();
    }
}

pub async fn run() {
    let folder = Folder::new();
    let roomy = Server::start(&folder, "--max-waiting 64");
    let client = Client::connect(&roomy.address).await.unwrap();
    fill(&client).await;
    folder.ok("index create by_n --type 0 --on n:int");
    let bytes: u64 = client.status().await.unwrap().shards.iter().map(|shard| shard.bytes).sum();
    let cramped = Server::start(&folder, &format!("--cache-size {}", bytes / 4));
    let other = Client::connect(&cramped.address).await.unwrap();
    println!("{} MiB of segments, and a cache of {} MiB", bytes >> 20, bytes >> 22);
    for (name, operators) in plans() {
        let ask = request(plan(operators));
        let (roomy_time, expected) = time(client.rows(ask.clone())).await;
        let (time, found) = time(other.rows(ask)).await;
        assert_eq!(found.unwrap().json(), expected.unwrap().json(), "{name}");
        println!("{name}: the same answer, in {time:.2?} against {roomy_time:.2?}");
    }
    println!("that node's peak: {} MiB", memory(cramped.id(), "VmHWM").unwrap());

    let ask = QueryRequest::sql("SELECT count(DISTINCT attrs) FROM artifacts WHERE logseq = 1");
    let codes =
        join_all((0..5_000).map(async |_| client.rows(ask.clone()).await.err().map_or(Code::Ok, |error| error.code())))
            .await;
    let counts = codes.into_iter().counts();
    let answered = counts[&Code::Ok];
    let refused = counts[&Code::ResourceExhausted];
    let is_met = answered + refused == 5_000 && client.rows(ask).await.is_ok();
    println!(
        "5,000 queries at once: {answered} answered, {refused} refused (goal: no other outcome, {})",
        verdict(is_met)
    );
}
