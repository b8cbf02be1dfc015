//! Times reading a 100-row page from an index. Compares the first page with the last, in a small store and in a large
//! store.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use backsight_client::Client;
use backsight_proto::{CreateIndexRequest, LoadStart, QueryRequest};
use serde_json::json;

use crate::harness::{Calls, Folder, Server, plan, request};
use crate::{median, time, verdict};

const PAGE: u64 = 100;
const ROUNDS: usize = 201;

async fn fill(client: &Client, artifacts: u64) {
    let mut load = client.load(LoadStart { default_type: Some("trade".into()), ..LoadStart::default() });
    for start in (0..artifacts).step_by(50_000) {
        let rows = || start..start + 50_000;
        let columns: [(_, ArrayRef); 3] = [
            ("id", Arc::new(StringArray::from_iter_values(rows().map(|n| format!("trade:{n}"))))),
            ("sym", Arc::new(StringArray::from_iter_values(rows().map(|n| format!("S{}", n % 500))))),
            ("cents", Arc::new(Int64Array::from_iter_values(rows().map(|n| (n * 7_919 % 1_000_003).cast_signed())))),
        ];
        load.batch(&RecordBatch::try_from_iter(columns).unwrap()).await.unwrap();
    }
    load.finish().await.unwrap();
    let name = "by_price".into();
    let r#type = "trade".into();
    let on = "sym:text,cents:int desc".into();
    client.create_index(CreateIndexRequest { name, r#type, on, unique: false }).await.unwrap();
}

pub async fn run() {
    let mut pages = Vec::new();
    let mut servers = Vec::new();
    for artifacts in [500_000, 5_000_000] {
        let folder = Folder::new();
        let server = Server::start(&folder, "");
        let client = Client::connect(&server.address).await.unwrap();
        fill(&client, artifacts).await;

        let scan = request(plan(json!([{"op_type": "SegmentScan", "index": "by_price"}])));
        let mut earlier =
            client.query(QueryRequest { page_size: Some(artifacts - PAGE), ..scan.clone() }).await.unwrap();
        while earlier.next_batch().await.unwrap().is_some() {}
        for (which, cursor) in [("first", None), ("last", earlier.cursor().map(str::to_owned))] {
            let page = QueryRequest { page_size: Some(PAGE), cursor, ..scan.clone() };
            pages.push((format!("{which} page of {artifacts}"), client.clone(), page, Vec::new()));
        }
        servers.push((server, folder));
    }
    for _ in 0..ROUNDS {
        for (_, client, page, times) in &mut pages {
            let (took, rows) = time(client.rows(page.clone())).await;
            assert_eq!(rows.unwrap().count() as u64, PAGE);
            times.push(took);
        }
    }
    let medians: Vec<_> = pages.into_iter().map(|(name, .., times)| (median(times), name)).collect();
    medians.iter().for_each(|(took, name)| println!("{name}: {took:.2?}"));
    let spread = medians.iter().max().unwrap().0.div_duration_f64(medians.iter().min().unwrap().0);
    println!("slowest over fastest: {spread:.2}x (goal: at most 2x, {})", verdict(spread <= 2.0));
}
