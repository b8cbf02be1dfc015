//! Stores that earlier releases wrote must stay readable, and the manual's examples must work.

use std::path::{Path, PathBuf};

use crate::harness::Folder;

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

#[test]
fn a_store_of_each_version_proves_its_receipts_before_and_after_new_commits() {
    let versions = in_project("tests/released").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let versions: Vec<_> = versions.filter(|path| path.is_dir()).collect();
    assert!(!versions.is_empty());
    for version in versions {
        let mut folder = Folder::new();
        folder.variables.push(("BACKSIGHT_DATA", "store".into()));
        copy(&version, &folder.path(""));
        let prove = || {
            folder.ok("verify");
            for receipt in folder.path("receipts").read_dir().unwrap() {
                folder.ok(&format!("replay receipts/{}", receipt.unwrap().file_name().display()));
            }
            assert_eq!(folder.ok("get note").text(), "kept\n");
        };
        prove();
        let log = folder.ok("log").text().to_owned();
        folder.ok("load --openlineage event.json");
        assert_eq!(folder.ok("log").text(), log, "the store remembers the event's run");
        for job in folder.json("jobs list").iter().filter(|job| job["kind"] != "sql") {
            folder.ok(&format!("jobs fetch {0} --out {0}", job["job_id"].as_str().unwrap()));
        }
        folder.write("more.csv", "op,id,type,n\nput,late,item,-1\ndelete,i1,,\n");
        folder.ok("load more.csv");
        folder.ok("compact");
        prove();
        folder.ok("upgrade");
        folder.ok("load more.csv");
        prove();
    }
}

#[test]
fn the_plans_in_the_manual_give_what_it_shows() {
    let folder = Folder::new();
    let manual = std::fs::read_to_string(in_project("docs/plans.md")).unwrap();
    copy(&in_project("docs/examples"), &folder.path(""));
    let sessions = manual.split("```console\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let commands: Vec<_> = sessions.flat_map(|session| session.split("$ backsight ").skip(1)).collect();
    assert_eq!(commands.len(), 3);
    for (command, shown) in commands.into_iter().map(|command| command.split_once('\n').unwrap()) {
        assert_eq!(folder.ok(command).text(), shown);
    }
}
