//! `plan`, `trace`, `diff` and `log`.

use std::io::Read;
use std::process::Stdio;

use itertools::Itertools;
use serde_json::{Value, json};

use super::{cells, embedded_and_remote, load_history, with_plans};
use crate::harness::{Folder, Outcome, assert_mentions, plan};

#[test]
fn the_log_counts_what_each_commit_wrote() {
    embedded_and_remote(|folder| {
        load_history(folder);
        let log = folder.json("log");
        assert_eq!(cells(&log, "logseq edges tombstones"), "1 3 0, 2 0 0, 3 0 1");
        assert_eq!(cells(&log[..2], "message artifacts"), "three days 3, three days 1");
        assert_eq!(folder.json("log --last 1"), log[2..]);
    });
}

#[test]
fn a_time_means_the_last_commit_at_or_before_it() {
    embedded_and_remote(|folder| {
        load_history(folder);
        let snapshot_at = |time: &str| folder.ok(&format!("plan all.json --snapshot '{time}'")).stderr;
        for (before, commit) in folder.json("log").iter().enumerate() {
            let time = commit["committed_at"].as_str().unwrap();
            assert_eq!(snapshot_at(time), format!("snapshot: {}\n", before + 1));
            let earlier = chrono::DateTime::parse_from_rfc3339(time).unwrap() - chrono::Duration::microseconds(1);
            assert_eq!(snapshot_at(&earlier.to_rfc3339()), format!("snapshot: {before}\n"));
        }
        assert_eq!(snapshot_at("1999-12-31"), "snapshot: 0\n");
        folder.refused("plan all.json --snapshot 4", &["snapshot 4", "newest is 3"]);
        folder.refused("plan all.json --snapshot yesterday", &["--snapshot"]);
    });
}

#[test]
fn the_flag_overrides_the_plans_snapshot() {
    let folder = Folder::new();
    load_history(&folder);
    folder.write(
        "old.json",
        json!({"plan_version": 1, "snapshot": 1, "operators": [{"op_id": 1, "op_type": "SegmentScan"}]}),
    );
    assert_eq!(folder.ok("plan old.json").note("snapshot"), Some("1"));
    assert_eq!(folder.ok("plan old.json --snapshot 2").note("snapshot"), Some("2"));
}

#[test]
fn a_diff_shows_the_keys_whose_visible_version_differs() {
    embedded_and_remote(|folder| {
        load_history(folder);
        assert_eq!(
            cells(&folder.json("diff 1 3"), "change artifact_id attrs previous_attrs"),
            r#"changed raw {"size":11} {"size":10}, removed draft null {}"#
        );
        assert_eq!(cells(&folder.json("diff 0"), "change"), ["added"; 5].join(", "));
        assert_eq!(folder.json("diff 2 2").len(), 0);
        folder.refused("diff 3 1", &["snapshot 3"]);
    });
}

#[test]
fn a_trace_follows_edges_by_direction_depth_and_type() {
    embedded_and_remote(|folder| {
        load_history(folder);
        let reached = |line: &str| cells(&folder.json(line), "node_id depth");
        assert_eq!(reached("trace raw"), "report 2, report 1, draft 1");
        assert_eq!(reached("trace report --up --edge-type feeds"), "draft 1, raw 2");
        assert_eq!(reached("trace draft --both --depth 1"), "report 1, raw 1");
        folder.run("trace raw --edge-type fed").exits(0, &["warning", "`fed`"]);
        folder.refused("trace raw --up --down", &["--up"]);
    });
}

#[test]
fn a_plan_converts_to_protobuf_and_back_with_nothing_lost() {
    let folder = Folder::new();
    load_history(&folder);
    let operators = json!([
        {"op_id": 0, "op_type": "SegmentScan", "constraints": {"type_tag": [0, "file"], "logseq_max": u64::MAX}},
        {"op_id": (1_u64 << 53) + 1, "op_type": "LimitOffset", "inputs": [0], "offset": 0, "limit": 2},
    ]);
    folder.write("plan.json", plan(operators.clone()));
    folder.write_bytes("plan.bin", &folder.ok("plan plan.json --convert protobuf").stdout);
    let back: Value = serde_json::from_slice(&folder.ok("plan plan.bin --convert json").stdout).unwrap();
    assert_eq!(back, plan(operators));
    assert_eq!(cells(&folder.json("plan plan.bin"), "artifact_id"), "draft, raw");

    folder.write_bytes("cut.bin", &std::fs::read(folder.path("plan.bin")).unwrap()[..9]);
    folder.refused("plan cut.bin", &["cut.bin"]);
}

#[test]
fn a_refused_query_writes_nothing_and_spares_an_old_output() {
    embedded_and_remote(|folder| {
        load_history(folder);
        folder.write("out.csv", "precious");
        folder.write("typo.json", plan(json!([{"op_type": "SegmentScan", "projections": ["size"]}])));
        folder.write("late.json", plan(json!([{"op_type": "SegmentScan", "projections": ["1 / (logseq - 3)"]}])));
        folder.write("cut.json", "{\n\"operators\": [");
        assert_eq!(folder.refused("plan typo.json", &["operator 1", "`size`"]).text(), "");
        folder.refused("plan late.json --output out.csv", &["operator 1", "zero"]);
        folder.refused("plan cut.json --output out.csv", &["cut.json", "line 2"]);
        folder.refused("plan absent.json --output out.csv", &["absent.json"]);
        folder.refused("plan all.json --output absent/out.csv", &["absent/out.csv"]);
        assert_eq!(std::fs::read(folder.path("out.csv")).unwrap(), b"precious");
    });
}

#[test]
fn an_explanation_says_where_each_part_runs_and_runs_nothing() {
    let folder = Folder::new();
    load_history(&folder);
    folder.write("fails.json", plan(json!([{"op_type": "SegmentScan", "projections": ["logseq / 0"]}])));
    let explained = folder.ok("plan fails.json --explain");
    assert_mentions(explained.text(), &["ShardDispatch (coordinator)", "SegmentScan (op 1, shards)"]);
    folder.refused("plan fails.json --analyze", &["operator 1"]);
}

#[test]
fn pages_join_across_processes_commits_and_compaction() {
    embedded_and_remote(|folder| {
        load_history(folder);
        folder.write("more.csv", "op,id\ndelete,raw\nput,another\n");
        let whole = folder.json("plan visible.json");
        let mut joined = Vec::new();
        let mut flag = Some(String::new());
        while let Some(cursor) = flag {
            let page = folder.ok(&format!("plan visible.json --page-size 2 --format jsonl {cursor}"));
            assert_eq!(page.note("snapshot"), Some("3"));
            joined.extend(crate::harness::json_lines(page.text()));
            flag = page.note("cursor").map(|cursor| format!("--cursor {cursor}"));
            folder.ok("load more.csv");
            folder.ok("compact");
        }
        assert_eq!(joined, whole);
    });
}

#[test]
fn a_damaged_or_foreign_cursor_is_refused_with_the_cause() {
    let [folder, twin] = [(); 2].map(|()| with_plans(Folder::new()));
    load_history(&folder);
    load_history(&twin);
    let page = folder.ok("plan all.json --page-size 1");
    let cursor = page.note("cursor").unwrap();
    assert_eq!(folder.json(&format!("plan all.json --cursor {cursor}")), folder.json("plan all.json")[1..]);
    for damaged in [&cursor[..cursor.len() - 2], &cursor.to_lowercase(), "é", "''"] {
        folder.refused(&format!("plan all.json --cursor {damaged}"), &["damaged"]);
    }
    folder.refused(&format!("plan visible.json --cursor {cursor}"), &["another plan"]);
    folder.refused(&format!("diff 0 --cursor {cursor}"), &["another plan"]);
    folder.refused(&format!("plan all.json --cursor {cursor} --snapshot 2"), &["snapshot 3"]);
    folder.refused(&format!("plan all.json --cursor {cursor} --snapshot 1999-12-31"), &["snapshot 3"]);
    twin.refused(&format!("plan all.json --cursor {cursor}"), &["another store"]);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    embedded_and_remote(|folder| {
        folder.write("large", ".".repeat(1 << 20));
        folder.write("rows.csv", format!("id,content_file\nlarge,large\n{},\n", (0..5000).format(",\n")));
        folder.ok("load rows.csv");
        for line in ["plan all.json", "plan all.json --format table", "plan all.json --format arrow", "get large"] {
            let mut child = folder.command(line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
            child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
            assert_eq!(Outcome::new(child.wait_with_output().unwrap()).exits(0, &[]).stderr, "", "{line}");
        }
    });
}

#[test]
fn control_characters_are_shown_escaped_to_people_and_left_exact_for_programs() {
    let folder = with_plans(Folder::new());
    folder.write("rows.jsonl", json!({"id": "\u{1b}[2J"}));
    folder.ok("load rows.jsonl");
    assert!(folder.ok("plan all.json --format csv").text().contains('\u{1b}'));
    assert!(!folder.ok("plan all.json --format table").text().contains('\u{1b}'));
    assert!(!folder.refused("get \u{1b}[2J", &["no content"]).stderr.contains('\u{1b}'));
}
