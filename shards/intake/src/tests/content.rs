//! Tests of which paths the `content_file` column of a load file is allowed to name.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::files::{assert_refused, load, read};
use crate::IntakeError;
use crate::load::{LoadOptions, content_files};

/// A temporary folder with `in/sub/a.txt` and `in-not/b.txt`. `in-not` is outside `in`, but has the same name prefix.
fn tree() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for path in ["in/sub/a.txt", "in-not/b.txt"].map(|path| root.path().join(path)) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "x").unwrap();
    }
    root
}

fn find(root: &TempDir, rows: &str) -> Result<Vec<(String, PathBuf)>, IntakeError> {
    let chunks = read("a.csv", format!("op,id,content_file\n{rows}"))?;
    content_files(&chunks[0], &LoadOptions::default(), &root.path().join("in/a.csv"))
}

#[test]
fn each_cell_of_a_put_is_listed_once() {
    let root = tree();
    let real = root.path().join("in/sub/a.txt").canonicalize().unwrap();
    let found = find(&root, ",a,sub/a.txt\n,b,\n,c,sub/a.txt\ndelete,d,gone\n,e,sub/../sub/a.txt\n").unwrap();
    assert_eq!(found, [("sub/a.txt".to_owned(), real.clone()), ("sub/../sub/a.txt".to_owned(), real)]);
}

#[test]
fn only_regular_files_under_the_folder_may_be_named() {
    let root = tree();
    assert_refused(
        find(&root, ",a,../in-not/b.txt\n"),
        "line 2, column \"content_file\": \"../in-not/b.txt\" leads outside",
    );
    assert_refused(find(&root, &format!(",a,{}\n", root.path().join("in-not/b.txt").display())), "leads outside");
    assert_refused(find(&root, ",a,sub\n"), "not a regular file");
    assert_refused(find(&root, ",a,none\n"), "cannot be opened");
}

#[cfg(unix)]
#[test]
fn symbolic_link_is_judged_by_where_it_leads() {
    let root = tree();
    std::os::unix::fs::symlink("../in-not", root.path().join("in/out")).unwrap();
    std::os::unix::fs::symlink("sub/a.txt", root.path().join("in/near")).unwrap();
    assert_refused(find(&root, ",a,out/b.txt\n"), "leads outside");
    assert_eq!(find(&root, ",a,near\n").unwrap().len(), 1);
}

#[test]
fn only_the_put_of_an_artifact_has_content() {
    assert_eq!(load("a.csv", "op,id,content_file\n,a,x\ndelete,a,x\n").unwrap(), ["a #0 @x", "delete a #0"]);
    assert_refused(load("a.csv", "from,to,content_file\na,b,x\n"), "only an artifact has content");
}
