//! Jobs on several nodes: where their tasks run, and what a lost node, a race or a cancellation does.

use std::sync::Arc;
use std::time::Duration;

use backsight_client::Client;
use backsight_proto::flight::{JobInput, JobRequest, JobState, JobStatus};
use backsight_store::Location;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::throttle::{ThrottleConfig, ThrottledStore};
use futures::TryStreamExt;
use futures::future::join_all;
use itertools::Itertools;
use serde_json::json;
use tonic::Code;

use crate::harness::{Cluster, Folder, Server, Shape};

/// Builds the two CSV inputs of an `oppset` job. They span three days, and have enough rows for the job to split them
/// into several blocks.
fn orders_and_oppsets() -> [(&'static str, String); 2] {
    let orders = (0..9_000).map(|id| format!("2024-03-0{},{id},{},0,{}\n", 1 + id % 3, id - 3 * (1 + id % 40), id / 3));
    let rows = (0..20_000)
        .map(|row| (row * 7 % 9_000, row))
        .map(|(id, row)| format!("2024-03-0{},S{},{row},{id}\n", 1 + id % 3, row % 97));
    [
        ("orders", format!("date,order_id,parent_id,root_id,level\n{}", orders.format(""))),
        ("oppsets", format!("date,sym,ping_id,order_id\n{}", rows.format(""))),
    ]
}

async fn request(client: &Client, batches: usize) -> JobRequest {
    let parameters = json!({"batches": batches}).as_object().unwrap().clone();
    let mut request = JobRequest { kind: "oppset".into(), parameters, ..JobRequest::default() };
    for (role, text) in orders_and_oppsets() {
        let uploaded = client.upload_file(&format!("{role}.csv"), text.as_bytes()).await.unwrap();
        request.inputs.insert(role.into(), vec![JobInput::Upload(uploaded.upload)]);
    }
    request
}

async fn until(client: &Client, mut job: JobStatus, is_reached: impl Fn(&JobStatus) -> bool) -> JobStatus {
    while !is_reached(&job) {
        assert_eq!(job.state, JobState::Running, "{:?}", job.error);
        job = client.poll_job(job.poll).await.unwrap();
    }
    job
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_are_built_on_several_nodes_and_a_killed_one_changes_no_byte() {
    let alone = Folder::new();
    let folder = Folder::new();
    orders_and_oppsets().into_iter().for_each(|(role, text)| alone.write(&format!("{role}.csv"), text));
    let id = alone
        .ok("oppset index --oppsets oppsets.csv --orders orders.csv --batches 120 --out out")
        .text()
        .trim()
        .to_owned();

    let [coordinator, mut victim, third] = Server::cluster(&folder, "");
    let client = Client::connect(&coordinator.address).await.unwrap();
    let job = client.submit_job(&request(&client, 120).await).await.unwrap();
    // Wait until the victim has finished three tasks. Only two of the job's tasks read inputs, so at least one of the
    // three built a batch of output.
    let job = until(&client, job, |job| job.nodes.get(&victim.address) > Some(&2)).await;
    victim.kill();
    assert!(client.job(&id).await.unwrap().tasks_done < job.tasks_total, "the job ended before the node did");

    let job = until(&client, job, |job| job.state == JobState::Done).await;
    assert!(job.nodes.len() == 3 && job.nodes.values().all(|tasks| *tasks > 2), "{:?}", job.nodes);
    folder.ok(&format!("jobs fetch {id} --out out --server {}", third.address));
    assert!(folder.files("out") == alone.files("out"));
    assert_eq!(folder.ok(&format!("get job:{id}")).stdout, alone.ok(&format!("get job:{id}")).stdout);
    assert_eq!(folder.json("log").len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_driver_whose_coordinator_is_killed_resumes_when_it_is_back() {
    let folder = Folder::new();
    let mut server = Server::start(&folder, "");
    let client = Client::connect(&server.address).await.unwrap();
    let mut restarts = 0;
    let restart = |job: &JobStatus| {
        if job.tasks_done > 5 && restarts == 0 {
            server.restart(&folder);
            restarts += 1;
        }
    };
    let job = client.run_job(&request(&client, 60).await, restart).await.unwrap();
    assert_eq!((restarts, job.logseq, job.outputs.len()), (1, Some(1), 181));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_job_on_every_node_at_once_is_committed_once() {
    let cluster = Cluster::start(Shape::new(2, 3)).await;
    let request = request(cluster.client(0), 3).await;
    let jobs =
        join_all(cluster.clients.iter().map(async |client| client.run_job(&request, |_| ()).await.unwrap())).await;
    assert!(jobs.iter().map(|job| (&job.id, job.logseq, &job.outputs)).all_equal());
    assert_eq!(
        (jobs.iter().filter(|job| !job.reused).count(), cluster.client(0).status().await.unwrap().logseq),
        (1, 1)
    );

    let rows = cluster.client(1).job_rows(&jobs[0].id, "global/global_oppset_index.parquet").await.unwrap();
    assert_eq!(rows.map_ok(|batch| batch.num_rows()).try_collect::<Vec<_>>().await.unwrap(), [3 * 97]);
    assert_eq!(cluster.client(2).job_file(&jobs[0].id, "../log").await.err().unwrap().code(), Code::NotFound);
    assert_eq!(cluster.client(0).verify().await.unwrap().problems, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn any_node_lists_follows_and_cancels_a_running_job() {
    let slow = ThrottleConfig { wait_put_per_call: Duration::from_millis(100), ..ThrottleConfig::default() };
    let cluster =
        Cluster::at(Location::Custom(Arc::new(ThrottledStore::new(InMemory::new(), slow))), Shape::new(2, 2)).await;
    let coordinator = cluster.client(0);
    let other = cluster.client(1);
    let job = coordinator.submit_job(&request(other, 5_000).await).await.unwrap();
    let job = until(other, job, |job| job.tasks_done > 3).await;
    assert_eq!(
        other.jobs().await.unwrap().iter().map(|job| (&job.id, job.state)).collect_vec(),
        [(&job.id, JobState::Running)]
    );

    other.cancel_job(&job.id[..6]).await.unwrap();
    let job = until(coordinator, job, |job| job.state == JobState::Cancelled).await;
    assert_eq!((job.error.unwrap().code.as_str(), other.status().await.unwrap().logseq), ("Cancelled", 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_makes_no_sense_is_refused_at_once() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let sound = json!(request(cluster.client(0), 1).await);
    for (field, value, phrase) in [
        ("kind", json!("sort"), "oppset and net"),
        ("parameters", json!({"batchs": 2}), "batchs"),
        ("inputs", json!({}), "`oppsets` takes 1 to"),
        ("inputs", json!({"rows": []}), "no role `rows`"),
        ("inputs", json!({"oppsets": [{"upload": "../log/0"}], "orders": [{"upload": "0"}]}), "no upload"),
        ("reading", json!({"encoding": "morse"}), "morse"),
        ("snapshot", json!("7"), "no snapshot 7"),
    ] {
        let mut request = sound.clone();
        request[field] = value;
        let error = cluster.client(0).submit_job(&serde_json::from_value(request).unwrap()).await.unwrap_err();
        assert!(error.is_input() && error.to_string().contains(phrase), "{error}");
    }
}

#[test]
fn netting_on_three_nodes_gives_the_bytes_of_one() {
    let alone = Folder::new();
    let folder = Folder::new();
    let rows = (0..6_000)
        .map(|row| format!("C{},2024-01-{:02},{},INV{}\n", row % 11, 1 + row % 28, (row * 37 % 101 - 50), row / 44));
    let columns = json!([{"name": "company", "kind": "key"}, {"name": "day", "kind": "date"}, {"name": "amount", "kind": "amount"}, {"name": "memo", "kind": "text"}]);
    let steps = json!([{"op": "signal", "signals": "memo", "tol": 500}, {"op": "flow", "day": "day", "tokens": "memo", "window": 2}]);
    let plan = json!({"columns": columns, "primary": "amount", "root": {"op": "partition", "by": "company", "inner": {"op": "seq", "steps": steps}}});
    let ledger = format!("company,day,amount,memo\n{}", rows.format(""));
    let servers = Server::cluster::<3>(&folder, "");
    let place = format!("--server {}", servers[0].address);
    let ids = [(&alone, ""), (&folder, &place)].map(|(folder, place)| {
        folder.write("ledger.csv", &ledger);
        folder.write("plan.json", &plan);
        folder.ok(&format!("net ledger.csv --plan plan.json --out out {place}")).text().to_owned()
    });
    assert!(ids[0] == ids[1] && folder.files("out").len() == 5 && folder.files("out") == alone.files("out"));
    let job: JobStatus = serde_json::from_str(folder.ok(&format!("jobs show {} {place}", ids[0])).text()).unwrap();
    assert_eq!(job.nodes.len(), 3);
}
