//! 64 clients mix reads and writes on three nodes, one of which is killed and started again every 30 seconds.
//!
//! Client `c` writes artifacts of type `c`, and numbers them 0, 1, 2 and so on in the attribute `n`. So the count and
//! the sum of `n` for one type reveal a lost write, a duplicated write or a stale read.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use backsight_client::{Client, ClientError, Options};
use backsight_proto::{LoadStart, QueryRequest};
use futures::future::join_all;
use itertools::Itertools;
use rand::prelude::*;
use serde_json::json;

use crate::harness::{Calls, Folder, Server, memory, plan, request};
use crate::verdict;

const CLIENTS: u64 = 64;
const PERIOD: Duration = Duration::from_secs(30);
const PERIODS: u32 = 10;

/// The cache is small enough to fill, so that memory should level off.
const FLAGS: &str = "--cache-size 32MiB";

#[derive(Default)]
struct Counts {
    writes: AtomicU64,
    reads: AtomicU64,
    /// Reads that failed though their node was alive.
    failed: AtomicUsize,
}

fn question(client: u64, as_sql: bool) -> QueryRequest {
    let sum = "coalesce(sum((attrs->>'n')::bigint), 0)";
    let aggregates = json!([{"function": "count", "as": "count"}, {"function": "sum", "column": "(attrs->>'n')::bigint", "as": "sum"}]);
    match as_sql {
        true => QueryRequest::sql(format!(
            "SELECT count(*) AS count, {sum} AS sum FROM artifacts WHERE type_tag = {client}"
        )),
        false => request(plan(json!([
            {"op_type": "SegmentScan", "source": "artifacts", "constraints": {"type_tag": [client]}},
            {"op_type": "TombstoneShadow"},
            {"op_type": "Aggregation", "aggregates": aggregates},
        ]))),
    }
}

async fn read(reader: &Client, client: u64, written: u64, as_sql: bool) -> Result<(), ClientError> {
    let row = reader.rows(question(client, as_sql)).await?.json().remove(0);
    assert_eq!(
        (row["count"].as_u64(), row["sum"].as_u64().unwrap_or(0)),
        (Some(written), (0..written).sum()),
        "client {client}"
    );
    Ok(())
}

/// Runs one client's mix of reads and writes until `until`, and returns how many writes it made. Writes go to any node.
/// Reads are never retried, so they go to the node that is never killed.
async fn work(client: u64, addresses: &[String], counts: &Counts, until: Instant) -> u64 {
    let mut rng = StdRng::seed_from_u64(client);
    let mut written = 0;
    let mut once = Options::default();
    once.retries = 0;
    let writer = Client::connect(&addresses.iter().cycle().skip(client as usize % 3).take(3).join(",")).await.unwrap();
    let reader = Client::connect_with(&addresses[0], once).await.unwrap();
    while Instant::now() < until {
        if rng.random_bool(0.5) {
            let start = LoadStart { default_type: Some(client.to_string()), ..LoadStart::default() };
            writer.load_text(start, &format!("id,n\nc{client}.{written},{written}\n")).await.unwrap();
            written += 1;
            counts.writes.fetch_add(1, SeqCst);
        } else {
            let outcome = read(&reader, client, written, rng.random_ratio(1, 4))
                .await
                .inspect_err(|error| println!("a read failed: {error}"));
            counts.failed.fetch_add(outcome.is_err().into(), SeqCst);
            counts.reads.fetch_add(1, SeqCst);
        }
    }
    written
}

pub async fn run() {
    let folder = Folder::new();
    let counts = Counts::default();
    let mut servers = Server::cluster::<3>(&folder, FLAGS);
    let addresses = servers.iter().map(|server| server.address.clone()).collect_vec();
    let until = Instant::now() + PERIODS * PERIOD;
    let mut resident = Vec::new();
    let runtime = tokio::runtime::Handle::current();
    let written = tokio::task::block_in_place(|| {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for period in 0..PERIODS as usize {
                    std::thread::sleep(PERIOD / 2);
                    servers[1 + period % 2].kill();
                    std::thread::sleep(Duration::from_secs(2));
                    servers[1 + period % 2].restart(&folder);
                    std::thread::sleep(PERIOD / 2 - Duration::from_secs(2));
                    resident.push(memory(servers[0].id(), "VmRSS").unwrap());
                }
            });
            runtime.block_on(join_all((0..CLIENTS).map(|client| work(client, &addresses, &counts, until))))
        })
    });

    let witness = Client::connect(&addresses[1]).await.unwrap();
    for (client, written) in (0..).zip(written) {
        read(&witness, client, written, false).await.unwrap();
    }
    let writes = counts.writes.into_inner();
    let failed = counts.failed.into_inner();
    assert_eq!(witness.status().await.unwrap().logseq, writes, "a write landed twice");
    folder.ok("verify");
    println!(
        "{writes} commits and {} reads through {PERIODS} kills: no wrong answer, and no commit lost or doubled",
        counts.reads.into_inner()
    );
    println!("failed reads through the living node: {failed} (goal: none, {})", verdict(failed == 0));
    let [earlier, later] = [3..6, 7..10].map(|periods| resident[periods].iter().sum::<u64>() as f64);
    println!("its MiB after each period: {}", resident.iter().join(" "));
    println!(
        "the last three over the fourth to sixth: {:.2}x (goal: at most 1.25x, {})",
        later / earlier,
        verdict(later <= 1.25 * earlier)
    );
}
