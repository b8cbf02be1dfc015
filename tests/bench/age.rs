//! Times opening a store and looking up one artifact. Compares a store built from many one-row commits with a store
//! that got the same rows in a single commit.

use backsight::node::{Limits, Node};
use backsight_client::Client;
use backsight_proto::LoadStart;
use backsight_store::{Location, Settings, Store};
use serde_json::json;

use crate::commits::artifacts;
use crate::harness::{Calls, Folder, Server, plan, request};
use crate::{median, time, verdict};

const COMMITS: usize = 100_000;
const ROUNDS: usize = 51;

/// Builds a store. A single client makes the commits one at a time, so each commit gets a separate log object. The node
/// is then killed, so it does no maintenance at shutdown.
async fn store(rows_a_commit: usize) -> Folder {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let client = Client::connect(&server.address).await.unwrap();
    for start in (0..COMMITS).step_by(rows_a_commit) {
        let mut load = client.load(LoadStart::default());
        load.batch(&artifacts(start..start + rows_a_commit)).await.unwrap();
        load.finish().await.unwrap();
    }
    folder
}

/// Returns how many requests the open and the look-up made to the object store.
async fn open_and_look_up(folder: &Folder, number: usize) -> u64 {
    let store = Store::open(&Location::Folder(folder.path("backsight-data")), Settings::default()).await.unwrap();
    let node = Node::new(store.clone(), "embedded", Vec::new(), Limits::default()).unwrap();
    let scan = json!({"op_type": "SegmentScan", "source": "artifacts", "constraints": {"artifact_id": [format!("a{number}")]}});
    let rows = node.client().rows(request(plan(json!([scan, {"op_type": "TombstoneShadow"}])))).await.unwrap();
    assert_eq!(rows.count(), 1);
    store.requests()
}

pub async fn run() {
    let (took, aged) = time(store(1)).await;
    println!("{COMMITS} commits took {took:.0?}");
    let mut stores = [("one-row commits", aged, Vec::new(), 0), ("one commit", store(COMMITS).await, Vec::new(), 0)];
    for round in 0..ROUNDS {
        for (_, folder, times, most) in &mut stores {
            let (took, requests) = time(open_and_look_up(folder, round * (COMMITS - 1) / (ROUNDS - 1))).await;
            times.push(took);
            *most = requests.max(*most);
        }
    }
    let [(aged, requests), (young, _)] = stores.map(|(name, _, times, most)| {
        let took = median(times);
        println!("{name}: {took:.2?}, at most {most} requests");
        (took, most)
    });
    let ratio = aged.div_duration_f64(young);
    println!("ratio: {ratio:.2}x (goal: at most 2x and 50 requests, {})", verdict(ratio <= 2.0 && requests <= 50));
}
