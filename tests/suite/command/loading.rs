//! `load`, `get` and `expire`.

use std::fs::File;

use itertools::Itertools;

use super::{cells, embedded_and_remote, load_history, with_plans};
use crate::harness::{Folder, Outcome};

#[test]
fn bad_input_names_its_place_and_commits_nothing() {
    embedded_and_remote(|folder| {
        folder.write("good.csv", "id,day\nfine,0\n");
        let late = format!("id,to,day\n{},b,9\n", (0..70_000).map(|n| format!("n{n},,{}\n", n / 30_000)).join(""));
        for (name, text, place) in [
            ("ends.csv", "id,from,day\na,,1\n,b,2\n", "ends.csv, line 3"),
            ("op.csv", "id,op,day\na,put,1\nb,upsert,2\n", "op.csv, line 3, column \"op\""),
            ("type.csv", "id,type,day\na,4294967296,1\n", "type.csv, line 2, column \"type\""),
            ("cut.jsonl", "{\"id\": \"a\", \"day\": 1}\n{\"id\": \"b\"\n", "cut.jsonl, line 2"),
            ("long.csv", &format!("id,day\n{},1\n", "x".repeat(4097)), "long.csv, line 2"),
            ("content.csv", "id,content_file,day\na,absent.bin,1\n", "content.csv, line 2"),
            ("cut.parquet", "PAR1 and no more", "cut.parquet"),
            ("late.csv", &late, "late.csv, line 70002"),
        ] {
            folder.write(name, text);
            assert_eq!(folder.refused(&format!("load good.csv {name} --commit-by day"), &[place]).text(), "");
        }
        folder.refused("load good.csv absent.csv", &["absent.csv"]);
        folder.refused("load good.csv --commit-by month", &["month"]);
        folder.refused("load good.csv --columns id=sku", &["sku"]);
        assert_eq!(folder.json("log").len(), 0);
    });
}

#[test]
fn a_file_with_no_rows_commits_nothing() {
    embedded_and_remote(|folder| {
        folder.write("header.csv", "id,type\n");
        assert_eq!(folder.run("load header.csv").exits(0, &["nothing was committed"]).text(), "0\n");
    });
}

#[test]
fn the_files_of_a_load_are_one_commit_in_which_the_last_row_wins() {
    embedded_and_remote(|folder| {
        folder.write("first.csv", "src,dst,weight\n007,7,1\n7,007,2\n");
        folder.write("second.jsonl", r#"{"src": 7, "dst": "007", "weight": 3}"#);
        let mut load = folder.command("load first.csv - --columns from=src,to=dst --type road");
        let loaded = Outcome::of(load.stdin(File::open(folder.path("second.jsonl")).unwrap())).exits(0, &[]);
        assert_eq!(loaded.text(), "1\n");
        let rows = folder.json("plan all.json");
        assert_eq!(cells(&rows, "from_node type_name attrs"), r#"007 road {"weight":1}, 7 road {"weight":3}"#);
    });
}

#[test]
fn an_export_loads_again_as_the_same_history() {
    let folder = with_plans(Folder::new());
    load_history(&folder);
    let awkward = [
        r#"{"id": " 007,\"\r\n", "type": 4294967295, "attrs": {"n": 1.50, "big": 1e400, "none": null, "": [""]}}"#,
        r#"{"from": "1.0", "to": "true", "role": "2024-01-01", "type": "é"}"#,
        r#"{"from": "raw", "to": "report", "type": "cited", "op": "delete"}"#,
    ];
    folder.write("awkward.jsonl", awkward.join("\n"));
    folder.ok("load awkward.jsonl");
    let original = folder.ok("plan all.json");
    for format in ["csv", "jsonl", "parquet"] {
        assert_eq!(folder.ok(&format!("plan all.json --output export.{format}")).text(), "");
        folder.ok(&format!("load export.{format} --commit-by logseq --data {format}"));
        assert_eq!(folder.ok(&format!("plan all.json --data {format}")).text(), original.text());
    }
}

#[test]
fn deleting_an_artifact_leaves_its_edges_unless_it_cascades() {
    embedded_and_remote(|folder| {
        load_history(folder);
        let edges = || {
            let visible = folder.json("plan visible.json").into_iter().filter(|row| row["kind"] == "edge");
            cells(&visible.collect_vec(), "from_node to_node")
        };
        assert_eq!(edges(), "draft report, raw report, raw draft");
        folder.write("delete.csv", "op,id\ndelete,draft\n");
        assert_eq!(folder.ok("load delete.csv --cascade").text(), "4\n");
        assert_eq!(edges(), "raw report");
    });
}

#[test]
fn a_content_is_kept_for_each_snapshot_until_it_expires() {
    embedded_and_remote(|folder| {
        let large = (0..5_000_000_u32).map(|n| (n % 251) as u8).collect_vec();
        folder.write("in/rows.csv", "id,content_file\nmodel,files/model.bin\nempty,files/empty\nbare,\n");
        folder.write("in/files/empty", "");
        for bytes in [&large[..], b"second"] {
            folder.write_bytes("in/files/model.bin", bytes);
            folder.ok("load in/rows.csv");
        }
        folder.ok("get model --snapshot 1 --output old.bin");
        assert!(std::fs::read(folder.path("old.bin")).unwrap() == large);
        assert_eq!(folder.ok("get empty").text(), "");
        folder.refused("get bare", &["no content"]);
        folder.refused("get model --snapshot 0 --output none.bin", &["no artifact `model`"]);
        assert!(!folder.path("none.bin").exists());

        folder.refused("expire --before 3", &["snapshot 3"]);
        folder.ok("expire --before 2");
        folder.refused("get model --snapshot 1", &["expire --before 2"]);
        assert_eq!(folder.ok("get model").text(), "second");
        assert_eq!(folder.json("plan all.json --snapshot 1").len(), 3);
    });
}

#[test]
fn a_content_may_not_come_from_outside_the_load_files_folder() {
    let folder = Folder::new();
    folder.write("private", "not for the store");
    folder.write("in/rows.csv", "id,content_file\na,../private\n");
    folder.refused("load in/rows.csv", &["rows.csv, line 2", "../private"]);
}
