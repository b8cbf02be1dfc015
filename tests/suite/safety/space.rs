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
    let runaway = "sql 'CREATE TABLE t AS SELECT * FROM range(5000000000)'";
    for is_served in [false, true] {
        // The test proves nothing unless a part is stored before the timeout. A busy machine may be slow to store one,
        // so retry with longer timeouts.
        let stored_a_part = [3, 9, 27, 81].into_iter().any(|seconds| {
            let folder = Folder::new();
            let timeout = format!("--query-timeout {seconds}s");
            let server = is_served.then(|| Server::start(&folder, &timeout));
            let flags = server.as_ref().map_or(timeout, |server| format!("--server {}", server.address));
            folder.run(&format!("{runaway} {flags}")).exits(1, &["--query-timeout"]);
            match is_served {
                true => eventually("its parts are gone", || data_files(&folder).is_empty()),
                false => assert_eq!(data_files(&folder), [""; 0]),
            }
            folder.path("backsight-data/parts").exists()
        });
        assert!(stored_a_part, "no part was ever stored");
    }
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
