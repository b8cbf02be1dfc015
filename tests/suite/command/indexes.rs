//! Tests the `index` command, and the constraints that an index puts on loads.

use std::process::Stdio;

use serde_json::json;

use super::{cells, embedded_and_remote};
use crate::harness::{Folder, Outcome, Server, plan};

#[test]
fn an_index_is_read_from_the_commit_that_creates_it_until_the_one_that_drops_it() {
    embedded_and_remote(|folder| {
        folder.write("rows.csv", "id,price\na,9.5\nb,10\nc,\n");
        folder.write("read.json", plan(json!([{"op_type": "SegmentScan", "index": "dear"}])));
        folder.ok("load rows.csv --type quote");
        assert_eq!(folder.ok("index create dear --type quote --on 'price:decimal desc'").text(), "2\n");
        folder.refused("index create dear --type quote --on price:text", &["`dear`"]);
        folder.refused("index create odd --type quote --on price:money", &["money", "decimal"]);
        assert_eq!(cells(&folder.json("index list"), "name type_name on created"), "dear quote price:decimal desc 2");

        assert_eq!(folder.ok("index drop dear").text(), "3\n");
        assert_eq!(cells(&folder.json("plan read.json --snapshot 2"), "artifact_id"), "b, a, c");
        folder.refused("plan read.json", &["operator 1", "`dear`"]);
        folder.refused("index drop dear", &["`dear`"]);
    });
}

#[test]
fn a_misfit_or_a_duplicate_names_the_artifact_and_commits_nothing() {
    embedded_and_remote(|folder| {
        let load = |rows: &str| {
            folder.write("rows.csv", format!("id,seat,name\n{rows}"));
            folder.run("load rows.csv --type guest")
        };
        load("ann,1,x\nbob,2,x\ncy,,\ndi,,\n").exits(0, &[]);
        folder.refused("index create names --type guest --on name:int", &["`names`", "\"x\""]);
        folder.refused("index create names --type guest --on name:text --unique", &["`ann`", "`bob`"]);
        folder.ok("index create seats --type guest --on seat:uint --unique");

        load("fine,3,\neve,-1,\n").exits(2, &["`eve`", "`seats`", "seat"]);
        load("fine,3,\neve,2,\n").exits(2, &["`eve`", "`bob`", "`seats`"]);
        load("eve,4,\nfay,4,\n").exits(2, &["`eve`", "`fay`"]);
        assert_eq!(load("ann,2,\nbob,1,\n").exits(0, &[]).text(), "3\n");
    });
}

#[test]
fn of_writers_that_race_for_a_unique_value_exactly_one_wins() {
    let folder = Folder::new();
    folder.ok("index create seats --type guest --on seat:int --unique");
    let servers = Server::cluster::<2>(&folder, "");
    let places = servers.each_ref().map(|server| format!("--server {}", server.address));
    let start = |(guest, place): (usize, &str)| {
        folder.write(&format!("{guest}.csv"), format!("id,type,seat\nguest{guest},guest,1\n"));
        let mut load = folder.command(&format!("load {guest}.csv {place}"));
        load.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let racers: Vec<_> = [&places[0], &places[1], ""].repeat(2).into_iter().enumerate().map(start).collect();
    let mut statuses: Vec<_> =
        racers.into_iter().map(|racer| Outcome::new(racer.wait_with_output().unwrap()).status).collect();
    statuses.sort();
    assert_eq!(statuses, [0, 2, 2, 2, 2, 2].map(Some));
    assert_eq!(folder.json("diff 0").len(), 1);
}
