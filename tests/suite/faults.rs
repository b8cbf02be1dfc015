//! Tests the guarantees that must hold under faults: a failing store, lost replies, and nodes that hang, join and
//! leave.

use std::io::Read;
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::{CreateIndexRequest, KEY_HEADER};
use futures::future::join_all;
use itertools::Itertools;
use serde_json::json;

use crate::harness::{
    Calls, Cluster, Folder, Outcome, Port, Proxy, Relay, S3Server, Server, Shape, assert_mentions, eventually, plan,
    seeds, simulation, tiny,
};

#[tokio::test(flavor = "multi_thread")]
async fn over_an_unreliable_store_no_commit_is_lost_or_doubled_and_no_read_is_stale() {
    let totals = simulation::run_all(seeds(0..12)).await;
    assert!(
        totals.faults > 0 && totals.dependent > 0 && totals.jobs > 0,
        "too little happened to show anything: {totals}"
    );
}

#[track_caller]
fn finish(command: Child) -> Outcome {
    Outcome::new(command.wait_with_output().unwrap()).exits(0, &[])
}

#[test]
fn a_write_whose_reply_is_lost_is_sent_again_to_another_node_and_lands_once() {
    let folder = Folder::new();
    let [first, second] = Server::cluster(&folder, "");
    folder.write("rows.csv", "day,id,n\n1,a,1\n2,b,2\n");
    let mut commits = 0;
    for (line, sent, more, reply) in [
        ("load rows.csv --commit-by day", "rows.csv", 2, "2\n"),
        ("import t rows.csv", "Import t", 1, "3\n"),
        ("import t rows.csv --mode append", "Import t", 1, "4\n"),
        ("sql 'INSERT INTO t SELECT * FROM t'", "INSERT", 1, "count,logseq\n4,5\n"),
        ("sql 'CREATE TABLE IF NOT EXISTS u AS SELECT 1 AS x'", "CREATE", 1, "count,logseq\n1,6\n"),
        ("sql 'DROP TABLE u'", "DROP", 1, "count,logseq\n0,7\n"),
        ("index create by_n --type 0 --on n:int", "by_n", 1, "8\n"),
        ("index drop by_n", "by_n", 1, "9\n"),
    ] {
        // Once it has seen the write go by, the proxy drops replies, so the command cannot learn that the write committed.
        let is_deaf_to = move |piece: &[u8]| piece.windows(sent.len()).any(|word| word == sent.as_bytes());
        let deaf = Proxy::to(&first.address, move |_, piece| if is_deaf_to(piece) { Relay::Mute } else { Relay::Pass });
        let command = folder.start(&format!("{line} --server {},{}", deaf.address, second.address));
        commits += more;
        eventually("the first try lands", || folder.json("log").len() == commits);
        deaf.cut();
        assert_eq!((finish(command).text(), folder.json("log").len()), (reply, commits), "{line}");
    }
    assert_eq!(folder.json("sql 'SELECT count(*) AS n FROM t'"), [json!({"n": 8})]);
    folder.ok("verify");
}

#[tokio::test(flavor = "multi_thread")]
async fn tries_with_one_key_land_once_whether_they_race_or_come_long_after() {
    let cluster = Cluster::start(Shape { sizes: tiny(), ..Shape::new(2, 3) }).await;
    let create = async |node: usize, key: &str| {
        let mut request = tonic::Request::new(CreateIndexRequest {
            name: "i".into(),
            r#type: "0".into(),
            on: "n:int".into(),
            unique: false,
        });
        request.metadata_mut().insert(KEY_HEADER, key.parse().unwrap());
        let mut client =
            BacksightServiceClient::connect(format!("http://{}", cluster.addresses[node % 3])).await.unwrap();
        client.create_index(request).await.map(|created| created.get_ref().logseq)
    };
    let key = "0123456789abcdef";
    assert!(join_all((0..9).map(|node| create(node, key))).await.iter().all(|logseq| matches!(logseq, Ok(1))));
    cluster.client(0).drop_index("i").await.unwrap();
    for id in 0..30 {
        cluster.client(id).commit([json!({"id": id})]).await;
    }
    cluster.client(1).compact().await.unwrap();
    assert_eq!(create(2, key).await.unwrap(), 1);
    assert_eq!(create(2, "fedcba9876543210").await.unwrap(), 33);
    assert_mentions(create(0, "short").await.unwrap_err().message(), &["16 to 128 bytes"]);
}

#[test]
fn on_s3_racing_writers_whose_replies_are_lost_each_land_once() {
    let s3 = S3Server::start();
    let slots = Arc::new(AtomicUsize::new(0));
    let seen = slots.clone();
    let lossy = Proxy::to(s3.address(), move |_, piece| match piece.starts_with(b"PUT /bucket/s/log/") {
        true if seen.fetch_add(1, SeqCst).is_multiple_of(3) => Relay::Cut,
        _ => Relay::Pass,
    });
    let mut folder = S3Server::folder_at(&lossy.address);
    folder.variables.push(("BACKSIGHT_DATA", "s3://bucket/s".into()));
    folder.ok("init --shards 1");
    let writers = (0..8).map(|writer| {
        folder.write(&format!("{writer}.csv"), format!("id\nw{writer}\n"));
        folder.start(&format!("load {writer}.csv"))
    });
    let logseqs = writers.collect_vec().into_iter().map(|writer| finish(writer).text().trim().to_owned());
    assert_eq!(logseqs.sorted().join(" "), "1 2 3 4 5 6 7 8");
    assert!(folder.json("diff 0").len() == 8 && folder.json("log").len() == 8 && slots.load(SeqCst) >= 9);
    folder.ok("verify");
}

#[test]
fn a_store_that_ignores_put_if_absent_is_refused_before_anything_is_written() {
    let s3 = S3Server::start();
    let careless = Proxy::to(s3.address(), |_, piece| {
        if let Some(at) = piece.windows(13).position(|name| name.eq_ignore_ascii_case(b"if-none-match")) {
            piece[at] = b'x';
        }
        Relay::Pass
    });
    let sound = s3.folder();
    let folder = S3Server::folder_at(&careless.address);
    [&sound, &folder].into_iter().for_each(|folder| folder.write("row.csv", "id\na\n"));
    sound.ok("load row.csv --data s3://bucket/s");
    for line in ["init --data s3://bucket/new", "load row.csv --data s3://bucket/s"] {
        folder.refused(line, &["ignores put-if-absent"]);
    }
    assert_eq!(folder.json("log --data s3://bucket/s").len(), 1);
    sound.ok("verify --data s3://bucket/s");
}

#[test]
fn a_backup_of_a_store_in_use_is_whole_and_restores() {
    let folder = Folder::new();
    folder.write("rows.csv", format!("id\n{}\n", (0..3000).format("\n")));
    folder.ok("import t rows.csv");
    folder.ok("sql 'SELECT sum(id) FROM t' --receipt sum.json");
    let server = Server::start(&folder, "");
    let mut copied = Vec::new();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for line in ["load rows.csv", "import t rows.csv --mode append", "compact"].repeat(6) {
                folder.ok(&format!("{line} --server {}", server.address));
            }
        });
        while !writer.is_finished() {
            let logseq: usize = folder.ok("backup copy").text().trim().parse().unwrap();
            assert_eq!(folder.json("log --data copy"), folder.json("log")[..logseq]);
            copied.push(logseq);
        }
    });
    assert!(copied.iter().unique().count() > 1, "{copied:?}");
    folder.ok("backup copy");
    folder.ok("backup copy").exits(0, &["copied 0 objects"]);
    let everything = folder.json("diff 0");

    drop(server);
    std::fs::remove_dir_all(folder.path("backsight-data")).unwrap();
    assert_eq!(folder.ok("backup backsight-data --data copy").text(), "13\n");
    assert_eq!(folder.json("diff 0"), everything);
    folder.ok("replay sum.json");

    // Once both stores have new commits, neither is a copy of the other.
    folder.ok("load rows.csv");
    folder.ok("load rows.csv --data copy");
    folder.refused("backup copy", &["commits that this one lacks"]);
    folder.refused("backup ./copy/ --data copy", &["the store itself"]);
    folder.ok("init --data other");
    folder.refused("backup other", &["another store"]);
}

/// Starts a query with a result of about 100 MB, and returns its first bytes. Most of the result is then still on the
/// nodes.
fn wide_query(folder: &Folder, server: &Server) -> (Child, Vec<u8>) {
    let mut reader = folder.start(&format!("plan wide.json --server {}", server.address));
    let mut first = vec![0; 1 << 20];
    reader.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
    (reader, first)
}

fn with_wide_plan() -> (Folder, Vec<u8>) {
    let folder = Folder::new();
    folder.write("many.csv", format!("id\n{}\n", (0..25_000).format("\n")));
    folder.ok("load many.csv");
    folder.write(
        "wide.json",
        plan(json!([{"op_type": "SegmentScan", "projections": ["artifact_id", "repeat('.', 4000) AS filling"]}])),
    );
    let rows = (0..25_000).map(|id| id.to_string()).sorted().map(|id| format!("{id},{}\n", ".".repeat(4000)));
    (folder, format!("artifact_id,filling\n{}", rows.format("")).into_bytes())
}

fn healthy(folder: &Folder, server: &Server) -> usize {
    folder
        .json(&format!("status --server {}", server.address))
        .iter()
        .map(|shard| shard["owner"].to_string())
        .unique()
        .count()
}

#[test]
fn a_node_that_hangs_in_the_middle_of_a_result_changes_no_byte_and_is_used_again_once_it_wakes() {
    let (folder, whole) = with_wide_plan();
    let [coordinator, victim] = Server::cluster(&folder, "");
    let (reader, first) = wide_query(&folder, &coordinator);
    victim.signal("STOP");
    assert!([first, finish(reader).stdout].concat() == whole);
    assert_eq!(healthy(&folder, &coordinator), 1);
    victim.signal("CONT");
    eventually("it is back", || healthy(&folder, &coordinator) == 2);
}

#[test]
fn a_node_that_is_cut_off_in_the_middle_of_a_result_changes_no_byte() {
    let (folder, whole) = with_wide_plan();
    let far = Server::start(&folder, "");
    let link = Proxy::to(&far.address, |_, _| Relay::Pass);
    let coordinator = Server::start(&folder, &format!("--peers {}", link.address));
    eventually("they are a cluster", || healthy(&folder, &coordinator) == 2);
    let (reader, first) = wide_query(&folder, &coordinator);
    drop(link);
    assert!([first, finish(reader).stdout].concat() == whole);
}

#[test]
fn a_peer_that_is_known_by_name_joins_and_leaves_with_no_restart() {
    let folder = Folder::new();
    let port = Port::reserve();
    let node = Server::start(&folder, &format!("--peers {}", port.address.replace("127.0.0.1", "localhost")));
    assert_eq!(healthy(&folder, &node), 1);
    let peer = Server::on(port, &folder, "");
    eventually("it has joined", || healthy(&folder, &node) == 2);
    assert!(peer.stop());
    eventually("it has left", || healthy(&folder, &node) == 1);
}

#[test]
fn after_sigterm_a_node_finishes_its_results_and_takes_no_more_calls() {
    let (folder, whole) = with_wide_plan();
    let mut server = Server::start(&folder, "--drain 5m");
    let (reader, first) = wide_query(&folder, &server);
    server.signal("TERM");
    let status = format!("status --server {} --retries 0", server.address);
    eventually("it takes no calls", || folder.run(&status).status == Some(1));
    assert!([first, finish(reader).stdout].concat() == whole);
    assert!(server.wait());
}
