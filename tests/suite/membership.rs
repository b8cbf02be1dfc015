//! Queries are answered while nodes disagree about the cluster, lose their store, or hang. And no query is carried from
//! one node that it may have ended to the next.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use itertools::Itertools;
use serde_json::json;

use crate::harness::{Folder, Outcome, Port, Proxy, Relay, S3Server, Server, eventually};

/// A query whose stages call each other on every pair of nodes.
const GROUPING: &str = "sql 'SELECT sum(n) AS n FROM (SELECT v % 7, count(*) AS n FROM t GROUP BY 1)'";

fn fill(folder: &Folder) {
    let inserts = (1..16).map(|v| format!("INSERT INTO t VALUES ({v});")).join("");
    folder.write("fill.sql", format!("CREATE TABLE t AS SELECT 0 AS v; {inserts}"));
    folder.ok("sql -f fill.sql");
}

#[track_caller]
fn assert_answers(folder: &Folder, servers: &str) {
    assert_eq!(folder.json(&format!("{GROUPING} --retries 0 --server {servers}")), [json!({"n": 16})]);
}

#[test]
fn the_coordinator_decides_who_works_whatever_the_others_have_been_told() {
    let mut folder = Folder::new();
    folder.variables.push(("BACKSIGHT_LOG", "warn".into()));
    fill(&folder);
    let workers = [(); 2].map(|()| Server::start(&folder, ""));
    let coordinator = Server::start(&folder, &format!("--peers {},{}", workers[0].address, workers[1].address));
    eventually("it sees both", || coordinator.metric("nodes_healthy") == 3.0);
    assert_answers(&folder, &coordinator.address);
    assert!(!coordinator.log(&folder).contains("running the query again"));
}

#[test]
fn nodes_that_cannot_reach_each_other_leave_the_query_to_its_coordinator() {
    let folder = Folder::new();
    fill(&folder);
    // Only the coordinator knows the address at which this node can really be reached.
    let nowhere = Port::reserve();
    let hidden = Server::start(&folder, &format!("--advertise {}", nowhere.address));
    let other = Server::start(&folder, "");
    let coordinator = Server::start(&folder, &format!("--peers {},{}", hidden.address, other.address));
    eventually("it sees both", || coordinator.metric("nodes_healthy") == 3.0);
    assert_answers(&folder, &coordinator.address);
}

#[test]
fn a_node_whose_store_goes_silent_gives_up_its_work_and_is_left_out() {
    let s3 = S3Server::start();
    let is_silent = Arc::new(AtomicBool::new(false));
    let link = Proxy::to(s3.address(), {
        let is_silent = Arc::clone(&is_silent);
        move |_, _| if is_silent.load(SeqCst) { Relay::Mute } else { Relay::Pass }
    });
    let [mut folder, mut through_link] = [s3.folder(), S3Server::folder_at(&link.address)];
    for folder in [&mut folder, &mut through_link] {
        folder.variables.push(("BACKSIGHT_DATA", "s3://bucket/s".into()));
    }
    fill(&folder);
    let unlucky = Server::start(&through_link, "");
    // Waiting for the other node's requests to fail would take longer than this.
    let coordinator = Server::start(&folder, &format!("--peers {} --query-timeout 60s", unlucky.address));
    eventually("it has joined", || coordinator.metric("nodes_healthy") == 2.0);
    is_silent.store(true, SeqCst);
    assert_answers(&folder, &coordinator.address);
    eventually("it is left out", || coordinator.metric("nodes_healthy") == 1.0);
    assert_answers(&folder, &coordinator.address);
}

#[test]
fn a_hung_node_that_is_named_first_is_passed_over() {
    let folder = Folder::new();
    fill(&folder);
    let [hung, sound] = [(); 2].map(|()| Server::start(&folder, ""));
    hung.signal("STOP");
    assert_answers(&folder, &format!("{},{}", hung.address, sound.address));
}

const ENDLESS: &str = "sql 'SELECT count(*) FROM t, range(1000000000000) WHERE value + v < 0'";

#[test]
fn a_query_that_loses_a_node_twice_is_sent_to_no_more() {
    let mut folder = Folder::new();
    folder.variables.push(("BACKSIGHT_LOG", "warn".into()));
    let rows = "SELECT value AS v FROM range(20000)";
    folder.write("fill.sql", format!("CREATE TABLE t AS {rows}; {}", format!("INSERT INTO t {rows};").repeat(31)));
    folder.ok("sql -f fill.sql");
    let [coordinator, mut first, mut second] = Server::cluster(&folder, "");
    let endless = "sql 'SELECT count(*) FROM t a JOIN t b ON a.v % 64 = b.v % 64 AND a.v + b.v < 0'";
    let client = folder.start(&format!("{endless} --server {}", coordinator.address));
    eventually("it runs", || first.metric("query_memory_usage_bytes") > 1e6);
    first.kill();
    eventually("it runs again", || coordinator.log(&folder).contains("running the query again"));
    eventually("it runs", || second.metric("query_memory_usage_bytes") > 1e6 && !second.is_idle());
    second.kill();
    Outcome::new(client.wait_with_output().unwrap()).exits(1, &["It may be what ends them"]);
}

#[test]
fn a_client_does_not_carry_a_query_on_from_a_node_that_ended_under_it() {
    let folder = Folder::new();
    fill(&folder);
    let [mut first, second] = [(); 2].map(|()| Server::start(&folder, "--max-running 1"));
    // Keep the query waiting for a turn, so that no part of its answer has come.
    let mut blocker = folder.start(&format!("{ENDLESS} --server {}", first.address));
    eventually("the turn is taken", || first.metric("queries_running") == 1.0);
    let client = folder.start(&format!("{GROUPING} --server {},{}", first.address, second.address));
    eventually("it waits", || first.metric("queries_waiting") == 1.0);
    std::thread::sleep(std::time::Duration::from_secs(1));
    first.kill();
    blocker.wait().unwrap();
    Outcome::new(client.wait_with_output().unwrap()).exits(1, &["may have ended that node"]);
}
