//! Writes that fail leave no files.

use itertools::Itertools;

use crate::harness::{Folder, Server, eventually};

fn data_files(folder: &Folder) -> Vec<String> {
    let names = |name: &str| folder.path(&format!("backsight-data/{name}")).read_dir().into_iter().flatten();
    let files = ["parts", "blobs", "segments", "scratch"].into_iter().flat_map(names);
    files.map(|entry| entry.unwrap().path().display().to_string()).collect()
}

#[test]
fn a_statement_that_runs_out_of_time_leaves_nothing() {
    let folder = Folder::new();
    let server = Server::start(&folder, "--query-timeout 4s");
    let runaway = "sql 'CREATE TABLE t AS SELECT * FROM range(5000000000)'";
    folder.run(&format!("{runaway} --query-timeout 4s")).exits(1, &["--query-timeout"]);
    assert_eq!(data_files(&folder), [""; 0]);
    folder.run(&format!("{runaway} --server {}", server.address)).exits(1, &["--query-timeout"]);
    eventually("its parts are gone", || data_files(&folder).is_empty());
    assert!(folder.path("backsight-data/parts").exists(), "no part was ever stored");
}

#[test]
fn an_import_or_a_load_that_is_refused_late_leaves_no_copy_of_its_files() {
    let folder = Folder::new();
    folder.write("good.csv", format!("n\n{}\n", (0..1000).format("\n")));
    folder.write("other.csv", "m\n1\n");
    folder.run("import t good.csv other.csv").exits(2, &[]);
    folder.write("load.csv", format!("id,content_file\na,good.csv\n{},good.csv\n", "x".repeat(5000)));
    folder.run("load load.csv").exits(2, &[]);
    assert_eq!(data_files(&folder), [""; 0]);
}
