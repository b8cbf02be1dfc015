//! Where a command runs: `--data`, `--server`, their variables, `init`, `serve` and `demo`.

use super::{load_history, with_plans};
use crate::harness::{Folder, Port, S3Server, Server, assert_mentions};

#[test]
fn reading_a_store_that_is_missing_is_a_mistake_and_makes_none() {
    let folder = with_plans(Folder::new());
    for line in ["plan all.json", "trace a", "diff 0", "get a", "log", "status", "index list", "compact", "verify"] {
        folder.refused(line, &["no store at ./backsight-data"]);
    }
    folder.refused("load absent.csv", &["absent.csv"]);
    assert!(!folder.path("backsight-data").exists());
}

#[test]
fn a_store_is_made_once_with_the_shards_asked_for() {
    let folder = with_plans(Folder::new());
    folder.refused("init --shards 0", &["1 to 256"]);
    folder.refused("init --data all.json", &["all.json", "not a folder"]);
    folder.refused("init --data ftp://store", &["s3://"]);
    folder.ok("init --shards 3");
    folder.refused("init", &["already"]);
    assert_eq!(folder.json("status").len(), 3);
}

#[test]
fn a_server_that_is_not_there_is_a_failure_and_a_malformed_address_a_mistake() {
    let folder = Folder::new();
    let port = Port::reserve();
    folder.run(&format!("log --server {}", port.address)).exits(1, &["cannot reach", &port.address]);
    folder.refused("log --server 127.0.0.1:port", &["HOST:PORT"]);
    folder.refused(&format!("log --data here --server {}", port.address), &["--data"]);
}

#[test]
fn variables_stand_for_flags_and_flags_override_them() {
    let mut folder = Folder::new();
    let port = Port::reserve();
    folder.variables.extend([("BACKSIGHT_DATA", "there".into()), ("BACKSIGHT_CACHE_SIZE", "3MiB".into())]);
    load_history(&folder);
    assert!(folder.path("there").is_dir());
    assert_mentions(folder.ok("status").text(), &["of 3.00 MiB"]);
    assert_mentions(folder.ok("status --cache-size 5MiB").text(), &["of 5.00 MiB"]);
    let server = Server::start(&folder, "");
    assert_mentions(folder.ok(&format!("status --server {}", server.address)).text(), &["snapshot  3", "of 3.00 MiB"]);

    folder.variables.push(("BACKSIGHT_SERVER", port.address.clone()));
    folder.refused("log", &["BACKSIGHT_DATA", "BACKSIGHT_SERVER"]);
    folder.ok("log --data there");
    folder.variables.push(("BACKSIGHT_QUERY_TIMEOUT", "soon".into()));
    folder.refused("log --data there", &["soon", "--query-timeout"]);
}

#[test]
fn an_empty_variable_is_no_setting() {
    let mut folder = Folder::new();
    let names =
        ["BACKSIGHT_DATA", "BACKSIGHT_PEERS", "BACKSIGHT_ADVERTISE", "BACKSIGHT_CACHE_SIZE", "BACKSIGHT_MAX_RUNNING"];
    folder.variables.extend(names.map(|name| (name, String::new())));
    let _server = Server::start(&folder, "");
    folder.ok("log");
}

#[test]
fn a_port_that_is_taken_is_a_failure() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    folder.run(&format!("serve --listen {}", server.address)).exits(1, &[&server.address]);
}

#[test]
fn a_store_on_s3_gives_the_same_bytes_as_one_in_a_folder() {
    let s3 = S3Server::start();
    let mut remote = with_plans(s3.folder());
    let local = with_plans(Folder::new());
    remote.refused("log --data s3://bucket/a/b", &["no store at s3://bucket/a/b"]);
    remote.run("init --data s3://absent/a").exits(1, &["absent"]);
    remote.variables.push(("BACKSIGHT_DATA", "s3://bucket/a/b".into()));
    load_history(&remote);
    load_history(&local);
    remote.ok("compact");
    remote.ok("verify");

    let [node, _peer] = Server::cluster(&remote, "");
    for line in ["plan all.json --format parquet", "trace report --up --snapshot 2"] {
        let expected = local.ok(line).stdout;
        assert_eq!(remote.ok(line).stdout, expected);
        assert_eq!(remote.ok(&format!("{line} --server {}", node.address)).stdout, expected);
    }
}

#[test]
fn the_demo_runs_and_touches_nothing_of_the_users() {
    let mut folder = Folder::new();
    folder.variables.extend([("BACKSIGHT_DATA", "mine".into()), ("TMPDIR", folder.path("").display().to_string())]);
    assert_mentions(
        folder.ok("demo").text(),
        &["$ backsight serve", "--snapshot 1", "input_of", "bank fee", "That is the tour"],
    );
    assert_eq!(folder.path("").read_dir().unwrap().count(), 0);
}
