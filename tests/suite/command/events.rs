//! `load --openlineage`.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;

use super::{cells, embedded_and_remote};
use crate::harness::{Folder, assert_mentions, run_event};

fn inputs(folder: &Folder, flags: &str) -> String {
    cells(&folder.json(&format!("trace job:ops:etl --up {flags}")), "from_node").replace("dataset:db:", "")
}

#[test]
fn runs_add_up_across_loads_and_the_past_keeps_its_edges() {
    embedded_and_remote(|folder| {
        folder.write("one.json", format!("{:#}", run_event("START", "1", 0, &["a", "b"])));
        folder.write("array.json", json!([run_event("START", "2", 2, &["b"]), run_event("RUNNING", "2", 3, &["c"])]));
        let lines = format!("{}\n{}\n", run_event("COMPLETE", "2", 4, &[]), run_event("COMPLETE", "1", 5, &["d"]));
        let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
        packed.write_all(lines.as_bytes()).unwrap();
        folder.write_bytes("lines.gz", &packed.finish().unwrap());

        for (file, logseq) in [("one.json", "1\n"), ("array.json -m nightly", "2\n"), ("lines.gz", "3\n")] {
            assert_eq!(folder.ok(&format!("load --openlineage {file}")).text(), logseq);
        }
        assert_eq!([inputs(folder, "--snapshot 2"), inputs(folder, "")], ["a, b, c", "b, c"]);
        let messages = "OpenLineage: START of job:ops:etl, nightly, OpenLineage: 2 events";
        assert_eq!(cells(&folder.json("log"), "message"), messages);

        let again = folder.ok("load --openlineage lines.gz one.json array.json");
        assert_eq!(again.text(), "3\n");
        assert_mentions(&again.stderr, &["5 events changed nothing"]);
    });
}

#[test]
fn one_bad_event_stops_all_and_makes_no_store() {
    let folder = Folder::new();
    let mut bad = run_event("START", "2", 1, &["a"]);
    bad["inputs"][0]["name"] = json!(7);
    folder.write("good.json", run_event("START", "1", 0, &["a"]));
    folder.write("bad.jsonl", format!("{}\n{bad}\n", run_event("START", "1", 0, &[])));
    folder.write("torn.json", "[{");
    folder.refused("load --openlineage good.json bad.jsonl", &["bad.jsonl, line 2: `inputs[0].name` must be a string"]);
    folder.refused("load --openlineage torn.json", &["torn.json: it is not JSON"]);
    folder.refused("load --openlineage absent.json", &["absent.json"]);
    folder.refused("load --openlineage good.json --cascade", &["--cascade"]);
    folder.refused("load --openlineage good.json --sheet 1", &["--sheet"]);
    assert!(!folder.path("backsight-data").exists());
}

#[test]
fn a_run_that_repeats_the_last_changes_only_its_job() {
    let folder = Folder::new();
    for (run, second) in [("1", 0), ("2", 1)] {
        folder.write("event.json", run_event("COMPLETE", run, second, &["a"]));
        folder.ok("load --openlineage event.json");
    }
    assert_eq!(cells(&folder.json("diff 1 2"), "change artifact_id"), "changed job:ops:etl");
}

#[test]
fn a_job_stays_loadable_and_still_remembers_its_runs() {
    let folder = Folder::new();
    folder.write("new.json", run_event("COMPLETE", "2", 5, &["b"]));
    folder.write("old.json", run_event("COMPLETE", "1", 0, &["a"]));
    folder.write("owner.csv", "id,type,owner\njob:ops:etl,job,ann\n");
    for line in ["load --openlineage new.json", "load owner.csv", "load --openlineage old.json"] {
        folder.ok(line);
    }
    assert_eq!(inputs(&folder, ""), "b");
    let artifacts = folder.json("sql 'SELECT attrs FROM artifacts ORDER BY artifact_id DESC'");
    assert_eq!([&artifacts[0]["attrs"]["owner"], &artifacts[0]["attrs"]["run"]["id"]], ["ann", "2"]);
}
