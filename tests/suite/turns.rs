//! No query and no client keeps a node from the others: work stops when it is not wanted, and a client that does
//! nothing holds nothing that others need.

use std::io::Read;
use std::net::TcpStream;
use std::process::Command;

use itertools::Itertools;
use serde_json::json;

use crate::harness::{Folder, Outcome, Port, Server, eventually};

/// Queries on `t` that would run for hours. In all but the first, an operator could do so without passing on a batch.
const ENDLESS: [&str; 7] = [
    "SELECT max(a.id + b.id + c.id) FROM t a, t b, t c",
    "SELECT count(*) FROM t a JOIN t b ON md5(a.id || b.id::text) = ''",
    "SELECT count(*) FROM t a JOIN t b ON a.k = b.k AND md5(a.id || b.id::text) = ''",
    "SELECT max(m) FROM (SELECT median(id) OVER (ORDER BY id) AS m FROM t)",
    "SELECT max(m) FROM (SELECT bit_or(id) OVER (ORDER BY id ROWS 50000 PRECEDING) AS m FROM t)",
    "SELECT max(levenshtein(repeat(id::text, 200), repeat(k::text, 1000))) FROM t",
    "SELECT count(*) FROM t WHERE repeat(md5(id::text), 30) ~ '[0-7][0-9a-f]{60}[g-z]'",
];

fn with_table() -> Folder {
    let folder = Folder::new();
    let rows = |first: usize| format!("SELECT value AS id, value % 2 AS k FROM range({first}, {first} + 25000)");
    let inserts = (1..8).map(|part| format!("INSERT INTO t {};", rows(part * 25_000))).join("");
    folder.write("fill.sql", format!("CREATE TABLE t AS {}; {inserts}", rows(0)));
    folder.ok("sql -f fill.sql");
    folder
}

#[test]
fn work_stops_on_every_node_at_its_deadline_or_when_its_client_goes() {
    let folder = with_table();
    let servers: [Server; 2] = Server::cluster(&folder, "");
    let hasty = Server::start(&folder, "--query-timeout 1s");
    for sql in ENDLESS {
        folder.write("query.sql", sql);
        folder.run(&format!("sql -f query.sql --server {}", hasty.address)).exits(1, &["--query-timeout"]);
        eventually("the node rests", || hasty.is_idle());

        let mut client = folder.start(&format!("sql -f query.sql --server {}", servers[0].address));
        eventually("the query runs", || servers[0].metric("queries_running") == 1.0 && !servers[0].is_idle());
        for server in &servers {
            assert_eq!(
                folder.json(&format!("sql 'SELECT count(id + 1) AS n FROM t' --server {}", server.address)),
                [json!({"n": 200_000})]
            );
        }
        client.kill().and_then(|()| client.wait()).unwrap();
        eventually("the nodes rest", || servers.iter().all(Server::is_idle));
    }
}

#[test]
fn planning_stops_at_the_deadline() {
    let folder = with_table();
    let server = Server::start(&folder, "--query-timeout 100ms");
    // Each level doubles the number of scans.
    let levels =
        (1..=10).map(|at| format!("t{at} AS (SELECT a.id + b.id AS id FROM t{0} a JOIN t{0} b USING (id))", at - 1));
    folder.write("query.sql", format!("WITH t0 AS (SELECT id FROM t), {} SELECT * FROM t10", levels.format(", ")));
    folder.run(&format!("sql -f query.sql --server {}", server.address)).exits(1, &["--query-timeout"]);
    eventually("the node rests", || server.is_idle());
}

/// A result of 100 MB, which is far more than the buffers between a node and its client hold.
const FLOOD: &str = "sql 'SELECT value, repeat(chr(46), 4000) AS filling FROM range(25000)'";

#[test]
fn a_client_that_stops_reading_holds_no_turn_and_loses_no_row() {
    let folder = Folder::new();
    let server = Server::start(&folder, "--max-running 1");
    let readers = [(); 2].map(|()| folder.start(&format!("{FLOOD} --server {}", server.address)));
    eventually("both stall", || server.metric("queries_stalled") == 2.0);
    assert_eq!(folder.json(&format!("sql 'SELECT 1 AS n' --server {}", server.address)), [json!({"n": 1})]);
    for reader in readers {
        assert_eq!(Outcome::new(reader.wait_with_output().unwrap()).exits(0, &[]).text().lines().count(), 25_001);
    }
}

#[test]
fn a_query_that_nobody_reads_is_ended_by_the_timeout() {
    let folder = Folder::new();
    let server = Server::start(&folder, "--query-timeout 10s");
    let reader = folder.start(&format!("{FLOOD} --server {}", server.address));
    eventually("it stalls", || server.metric("queries_stalled") == 1.0);
    eventually("it is ended", || server.metric("queries_stalled") + server.metric("queries_running") == 0.0);
    Outcome::new(reader.wait_with_output().unwrap()).exits(1, &["--query-timeout"]);
}

#[test]
fn silent_connections_past_the_limit_on_open_files_shut_nobody_out() {
    let folder = Folder::new();
    let port = Port::reserve();
    let serve = format!("ulimit -n 128; exec {} serve --listen {}", env!("CARGO_BIN_EXE_backsight"), port.address);
    let mut command = Command::new("sh");
    let pipe = std::process::Stdio::piped;
    let mut node =
        command.args(["-c", &serve]).current_dir(folder.path("")).stdout(pipe()).stderr(pipe()).spawn().unwrap();
    node.stdout.as_mut().unwrap().read_exact(&mut [0; 12]).unwrap();

    let _silent = (0..300).map(|_| TcpStream::connect(&port.address).unwrap()).collect_vec();
    let answer = folder.run(&format!("sql 'SELECT 1 AS n' --server {}", port.address));
    node.kill().unwrap();
    let log = String::from_utf8(node.wait_with_output().unwrap().stderr).unwrap();
    assert_eq!(answer.exits(0, &[]).text(), "n\n1\n");
    assert!(log.contains("limit on open files"), "{log}");
}
