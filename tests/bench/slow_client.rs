//! How far a coordinator's memory rises while it streams ten million rows to a client that reads slowly.

use std::time::Duration;

use backsight_client::Client;
use backsight_proto::QueryRequest;

use crate::harness::{Calls, Folder, Server};
use crate::{memory, verdict};

const ROWS: usize = 10_000_000;

async fn rise(coordinator: &Server) -> u64 {
    let client = Client::connect(&coordinator.address).await.unwrap();
    client.rows(QueryRequest::sql("SELECT 1")).await.unwrap();
    let before = memory(coordinator.id(), "VmRSS").unwrap();
    let mut answer = client.query(QueryRequest::sql("SELECT * FROM trades")).await.unwrap();
    let mut rows = 0;
    // Long enough for the nodes to compute every row, if nothing held them back.
    tokio::time::sleep(Duration::from_secs(10)).await;
    while let Some(batch) = answer.next_batch().await.unwrap() {
        rows += batch.num_rows();
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(rows, ROWS);
    memory(coordinator.id(), "VmHWM").unwrap() - before
}

pub async fn run() {
    let folder = Folder::new();
    let columns = "value AS id, value * 7919 % 1000003 * 0.01 AS price, md5(value::text) AS reference";
    folder.write("fill.sql", format!("CREATE TABLE trades AS SELECT {columns} FROM range({ROWS})"));
    folder.ok("sql -f fill.sql --unordered");
    let alone = rise(&Server::start(&folder, "")).await;
    let spread = rise(&Server::cluster::<3>(&folder, "")[0]).await;
    println!("1 node: {alone} MiB\n3 nodes: {spread} MiB");
    println!("goal: at most 256 MiB, {}", verdict(alone.max(spread) <= 256));
}
