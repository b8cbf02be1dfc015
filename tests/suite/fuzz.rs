//! Sends corrupted plans and cursors to a node. Each must either return rows or be refused as an input error.
//!
//! `PROPTEST_CASES` sets the number of cases, as it does for the parser tests in the individual crates.

use backsight_client::Client;
use backsight_proto::{LoadStart, QueryRequest};
use base64::prelude::*;
use itertools::Itertools;
use rand::prelude::*;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::harness::{Calls, Cluster, Shape, plan, request};

fn cases() -> u64 {
    std::env::var("PROPTEST_CASES").map_or(400, |cases| cases.parse().unwrap())
}

async fn client() -> (Cluster, Client) {
    let cluster = Cluster::start(Shape::new(2, 1)).await;
    let client = cluster.embedded().await;
    let rows = (0..20).map(|n| format!("a{n},,,1,{n}\n,a{n},a{},2,\n", n * 7 % 20));
    client.load_text(LoadStart::default(), &format!("id,from,to,type,n\n{}", rows.format(""))).await.unwrap();
    let index = backsight_proto::CreateIndexRequest {
        name: "by_n".into(),
        r#type: "1".into(),
        on: "n:int desc".into(),
        unique: false,
    };
    client.create_index(index).await.unwrap();
    client.rows(QueryRequest::sql("CREATE TABLE t AS SELECT * FROM range(20)")).await.unwrap();
    (cluster, client)
}

fn plans() -> [Value; 5] {
    let scan = json!({"op_type": "SegmentScan", "snapshot": 1, "constraints": {"type_tag": [1, 2], "logseq_min": 0, "where": "logseq > 0"}});
    let walk = json!({"op_type": "TGKTraversal", "start": ["a1", "a2"], "traversal_depth": 3, "direction": "both", "emit": "edges"});
    let total = json!({"op_type": "Aggregation", "group_by": ["node_id"], "aggregates": [{"function": "sum", "column": "logseq", "as": "n"}]});
    [
        json!([scan, {"op_type": "TombstoneShadow"}, {"op_type": "Projection", "projections": ["artifact_id", "attrs->>'n' AS n"]}]),
        json!([walk, total, {"op_type": "LimitOffset", "limit": 9, "offset": 1, "order_by": [{"column": "n"}]}]),
        json!([scan, scan, {"op_type": "Merge", "inputs": [1, 2]}, {"op_type": "SIMDFilter", "constraints": {"type_tag": [1]}}]),
        json!([{"op_type": "SegmentScan", "index": "by_n"}]),
        json!([{"op_type": "SegmentScan", "table": "t"}]),
    ]
    .map(plan)
}

/// The JSON pointer of every value.
fn places(value: &Value, here: String) -> Vec<String> {
    let below: Vec<_> = match value {
        Value::Array(items) => items.iter().enumerate().map(|(at, item)| (at.to_string(), item)).collect(),
        Value::Object(members) => members.iter().map(|(key, member)| (key.clone(), member)).collect(),
        _ => Vec::new(),
    };
    below.into_iter().flat_map(|(step, value)| places(value, format!("{here}/{step}"))).chain([here.clone()]).collect()
}

fn damage(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..4) {
        0 => drop(bytes.remove(at)),
        1 => bytes.insert(at, bytes[rng.random_range(0..bytes.len())]),
        2 => bytes[at] = *[0, 1, 0x7f, 0xff].choose(rng).unwrap(),
        _ => bytes[at] ^= 1 << rng.random_range(0..8),
    }
}

/// Runs a request, which must either succeed or be refused as an input error. Returns whether it succeeded.
async fn survives(client: &Client, request: QueryRequest) -> bool {
    client.rows(request.clone()).await.inspect_err(|error| assert!(error.is_input(), "{error}: {request:?}")).is_ok()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_plan_runs_or_is_refused() {
    let (_cluster, client) = client().await;
    let plans = plans();
    let mut ran = 0;
    let odd = json!([null, true, -1, 0, 1.5, u64::MAX, 1e300, "", "\u{0}", "$row", "by_n", [], [[]], {}]);
    let pool = json!([plans, odd]);
    let pieces = places(&pool, String::new());
    for seed in 0..cases() {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut plan = plans.choose(rng).unwrap().clone();
        for _ in 0..rng.random_range(1..3) {
            let piece = pool.pointer(pieces.choose(rng).unwrap()).unwrap().clone();
            let place = places(&plan, String::new());
            match (plan.pointer_mut(place.choose(rng).unwrap()).unwrap(), piece) {
                (Value::Object(own), Value::Object(more)) => own.extend(more.into_iter().choose(rng)),
                (own, piece) => *own = piece,
            }
        }
        let mut text = plan.to_string().into_bytes();
        if rng.random_ratio(1, 5) {
            damage(&mut text, rng);
        }
        ran += u64::from(survives(&client, request(String::from_utf8_lossy(&text))).await);
    }
    assert!((1..cases()).contains(&ran), "{ran}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cursor_that_is_altered_and_given_a_true_checksum_runs_or_is_refused() {
    let (_cluster, client) = client().await;
    let mut pages = Vec::new();
    let mut ran = 0;
    for first in plans().map(request).into_iter().chain([QueryRequest::sql("FROM edges")]) {
        let page = QueryRequest { page_size: Some(2), ..first };
        let cursor = client.rows(page.clone()).await.unwrap().cursor.unwrap();
        pages.push((page, BASE64_URL_SAFE_NO_PAD.decode(cursor).unwrap()));
    }
    for seed in 0..cases() {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (page, cursor) = pages.choose(rng).unwrap();
        let mut bytes = cursor[..cursor.len() - 8].to_vec();
        (0..rng.random_range(1..3)).for_each(|_| damage(&mut bytes, rng));
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        ran += u64::from(
            survives(&client, QueryRequest { cursor: Some(BASE64_URL_SAFE_NO_PAD.encode(bytes)), ..page.clone() })
                .await,
        );
    }
    assert!((1..cases()).contains(&ran), "{ran}");
}
