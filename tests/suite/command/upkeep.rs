//! `compact` and `verify`, and what a damaged store does to a query.

use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::{embedded_and_remote, load_history, with_plans};
use crate::harness::Folder;

fn files_under(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = path.read_dir() else { return vec![path.to_owned()] };
    entries.flat_map(|entry| files_under(&entry.unwrap().path())).sorted().collect()
}

#[test]
fn compaction_takes_no_logseq_and_changes_no_snapshot() {
    embedded_and_remote(|folder| {
        load_history(folder);
        folder.ok("load history.csv");
        let answers = || ["plan visible.json --snapshot 2", "plan all.json", "log"].map(|line| folder.json(line));
        let before = answers();
        folder.ok("compact");
        folder.ok("verify");
        assert_eq!(answers(), before);
    });
}

#[test]
fn an_altered_or_missing_segment_is_a_failure_that_names_it() {
    let folder = with_plans(Folder::new());
    folder.ok("init --shards 2");
    folder.write("rows.csv", format!("id\n{}\n", (0..20_000).format("\n")));
    folder.ok("load rows.csv");
    let segment = files_under(&folder.path("backsight-data/segments")).remove(0);
    let name = segment.file_name().unwrap().to_str().unwrap();
    let all_fail = || {
        for line in ["verify", "plan all.json", "plan all.json --without cache"] {
            folder.run(line).exits(1, &[name]);
        }
    };
    let mut bytes = std::fs::read(&segment).unwrap();
    bytes[100] ^= 1;
    std::fs::write(&segment, bytes).unwrap();
    all_fail();
    std::fs::remove_file(&segment).unwrap();
    all_fail();
}
