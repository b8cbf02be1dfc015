//! One-row commits through one node, from one client and from 32, on a store whose writes take 10 ms.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use backsight_client::Client;
use backsight_proto::LoadStart;
use backsight_store::Location;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::throttle::{ThrottleConfig, ThrottledStore};
use futures::future::join_all;

use crate::harness::{Cluster, Shape};
use crate::verdict;

const PERIOD: Duration = Duration::from_secs(10);

pub fn artifacts(numbers: Range<usize>) -> RecordBatch {
    let ids: ArrayRef = Arc::new(StringArray::from_iter_values(numbers.clone().map(|n| format!("a{n}"))));
    let values: ArrayRef = Arc::new(Int64Array::from_iter_values(numbers.map(|n| n as i64)));
    RecordBatch::try_from_iter([("id", ids), ("n", values)]).unwrap()
}

/// Measures commits per second.
async fn rate(clients: usize) -> f64 {
    let slow = ThrottleConfig { wait_put_per_call: Duration::from_millis(10), ..ThrottleConfig::default() };
    let location = Location::Custom(Arc::new(ThrottledStore::new(InMemory::new(), slow)));
    let cluster = Cluster::at(location, Shape::new(8, 1)).await;
    let started = Instant::now();
    join_all((0..clients).map(async |first| {
        let client = Client::connect(&cluster.addresses[0]).await.unwrap();
        for number in (first..).step_by(clients).take_while(|_| started.elapsed() < PERIOD) {
            let mut load = client.load(LoadStart::default());
            load.batch(&artifacts(number..number + 1)).await.unwrap();
            load.finish().await.unwrap();
        }
    }))
    .await;
    let took = started.elapsed();
    cluster.client(0).status().await.unwrap().logseq as f64 / took.as_secs_f64()
}

pub async fn run() {
    let (one, many) = (rate(1).await, rate(32).await);
    println!("1 client: {one:.0} commits/s\n32 clients: {many:.0} commits/s");
    println!("ratio: {:.1}x (goal: at least 10x, {})", many / one, verdict(many >= 10.0 * one));
}
