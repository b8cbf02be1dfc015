//! Tests `oppset index` and `oppset reassemble`. These also cover what all jobs have in common: ids, names, lineage and
//! output folders.

use itertools::Itertools;
use serde_json::Value;

use super::{cells, embedded_and_remote};
use crate::harness::{Folder, assert_mentions};

const INDEX: &str = "oppset index --oppsets a.csv b.csv --orders orders.csv";

/// Writes the input files. Order 3 is a child of order 2, which is a child of order 1. One oppset (a group of input
/// rows), with the key (1 March, B), has rows in both `a.csv` and `b.csv`.
fn with_orders(folder: &Folder) {
    folder.write(
        "a.csv",
        "date,sym,ping_id,order_id,px\n2024-03-01,B,p1,3,1.5\n2024-03-01,007,p2,9,2.5\n2024-03-01,B,p3,2,3.5\n",
    );
    folder.write("b.csv", "Order_ID;PX;SYM;Date;ping_id\n1;4;B;1 March 2024;p4\n1;5;B;2 March 2024;p5\n");
    let orders = [
        "2024-03-01,3,2,1,2,10",
        "2024-03-01,2,1,1,1,30",
        "2024-03-01,1,,1,0,20",
        "2024-03-02,1,-1,1,0,5",
        "2024-03-01,1,,1,0,20",
    ];
    folder.write("orders.csv", format!("date,order_id,parent_id,root_id,level,qty\n{}", orders.join("\n")));
}

fn sql(folder: &Folder, text: &str, columns: &str) -> String {
    cells(&folder.json(&format!("sql '{text}'")), columns)
}

#[test]
fn each_file_is_a_batch_and_the_outputs_are_tables_with_lineage() {
    embedded_and_remote(|folder| {
        with_orders(folder);
        let done = folder.ok(&format!("{INDEX} --carry px qty --name sim --out out"));
        assert_mentions(
            &done.stderr,
            &["warning: 1 order has no row in Orders, such as 9 on 2024-03-01", "committed as 1"],
        );
        assert_eq!(folder.files("out").len(), 9);

        assert_eq!(
            sql(folder, "FROM sim_global_oppset_index", "global_oppset_id sym sym_id n_rows"),
            "0 007 0 1, 1 B 1 3, 2 B 1 1"
        );
        let rows = sql(folder, "FROM sim_rows_with_index", "batch batch_row global_oppset_id local_row ping_id px");
        assert_eq!(rows, "1 0 0 0 p2 2.5, 1 1 1 0 p1 1.5, 1 2 1 1 p3 3.5, 2 0 1 0 p4 4.0, 2 1 2 0 p5 5.0");
        assert_eq!(
            sql(folder, "SELECT * FROM sim_order_features WHERE batch = 1", "order_id qty"),
            "9 null, 1 20, 2 30, 3 10"
        );

        let edges = folder.json("trace table:sim_global_oppset_index --up");
        assert_eq!(
            edges.iter().map(|edge| edge["role"].as_str().unwrap()).sorted().join(","),
            ",global/global_oppset_index.parquet,oppsets,oppsets,orders"
        );
        let orders = edges.iter().find(|edge| edge["role"] == "orders").unwrap();
        assert_eq!(orders["to_node"], format!("job:{}", done.text().trim()));
        assert_eq!(
            folder.ok(&format!("get {}", orders["from_node"].as_str().unwrap())).stdout,
            std::fs::read(folder.path("orders.csv")).unwrap()
        );
        assert_eq!(sql(folder, "FROM jobs", "job_id kind logseq"), format!("{} oppset 1", done.text().trim()));
        folder.ok("verify");
    });
}

#[test]
fn orders_can_be_sorted_by_a_column_and_batches_cut_evenly() {
    let folder = Folder::new();
    with_orders(&folder);
    folder.ok(&format!("{INDEX} --order-by qty --carry level --batches 4 --name sim"));
    assert_eq!(sql(&folder, "FROM sim_batch_oppset_index", "batch global_oppset_id n_rows"), "1 0 1, 2 1 3, 3 2 1");
    assert_eq!(sql(&folder, "SELECT * FROM sim_order_features WHERE batch = 2", "order_id level"), "3 2, 1 0, 2 1");
    assert_eq!(sql(&folder, "SELECT * FROM sim_rows_with_index WHERE batch = 2", "ping_id"), "p1, p3, p4");

    // A later job with the same name takes over the earlier job's tables, and drops the table for which it has no
    // output.
    folder.ok(&format!("{INDEX} --name sim"));
    folder.refused("sql 'FROM sim_order_features'", &["sim_order_features"]);
    assert_eq!(folder.json("sql 'FROM sim_order_features' --snapshot 1").len(), 5);
}

#[test]
fn a_repeated_job_is_answered_from_the_store_wherever_its_files_lie() {
    let folder = Folder::new();
    with_orders(&folder);
    let first = folder.ok(&format!("{INDEX} --out first"));
    let blobs = folder.files("backsight-data/blobs").len();
    folder.write_bytes("moved/a.csv", &std::fs::read(folder.path("a.csv")).unwrap());
    let again = folder
        .ok("oppset index --oppsets moved/a.csv b.csv --orders orders.csv --out again")
        .exits(0, &["has this job from commit 1", "warning: 1 order"]);
    assert_eq!((again.text(), folder.files("again")), (first.text(), folder.files("first")));
    assert_eq!((folder.json("log").len(), folder.files("backsight-data/blobs").len()), (1, blobs));

    // Giving a name to an already stored job makes one commit the first time and none the second, and copies no file.
    let parts = folder.files("backsight-data/parts").len();
    (0..2).for_each(|_| assert_eq!(folder.ok(&format!("{INDEX} --name late")).text(), first.text()));
    assert_eq!((folder.json("log").len(), folder.files("backsight-data/parts").len()), (2, parts));
    assert_eq!(sql(&folder, "SELECT max(batch) AS n FROM late_rows_with_index", "n"), "2");

    for flags in ["--compress", "--batches 2", "--date-format dmy"] {
        assert_ne!(folder.ok(&format!("{INDEX} {flags} --name late")).text(), first.text());
    }
    let shown: Value = serde_json::from_str(folder.ok(&format!("jobs show {}", &first.text()[..8])).text()).unwrap();
    assert_eq!((shown["logseq"].as_u64(), shown["outputs"].as_array().unwrap().len()), (Some(1), 7));
    assert_eq!(cells(&folder.json("jobs list"), "state logseq"), "done 1, done 3, done 4, done 5");
    folder.ok(&format!("jobs fetch {} --out fetched", first.text()));
    assert_eq!(folder.files("fetched"), folder.files("first"));
    folder.refused(&format!("jobs cancel {}", first.text()), &["is done"]);
    folder.refused("jobs show nothing", &["no job `nothing`"]);
}

#[test]
fn a_job_whose_outputs_were_given_up_runs_again() {
    let folder = Folder::new();
    with_orders(&folder);
    let id = folder.ok(&format!("{INDEX} --out first")).text().to_owned();
    folder.ok("import copy first/global/global_oppset_index.parquet --hash-only");
    folder.ok(&format!("{INDEX} --out second")).exits(0, &["has this job"]);
    folder.ok("expire --before 2");
    assert_eq!(folder.ok(&format!("{INDEX} --out third")).exits(0, &["committed as 3"]).text(), id);
    assert_eq!(folder.files("third"), folder.files("first"));
}

#[test]
fn tables_are_inputs_at_a_snapshot_and_a_given_global_index_is_used_as_it_is() {
    let folder = Folder::new();
    with_orders(&folder);
    folder.ok("import pings a.csv");
    folder.ok("import orders orders.csv");
    folder.ok("sql 'DROP TABLE pings'");
    folder.write("global.csv", "global_oppset_id,date,sym,sym_id,n_rows\n70,2024-03-01,007,5,1\n40,2024-03-01,B,2,9\n");
    let line = "oppset index --oppsets table:pings --orders table:orders --global-index global.csv --name sim";
    folder.refused(line, &["no table `pings`"]);
    let id = folder.ok(&format!("{line} --snapshot 2")).text().trim().to_owned();
    assert_eq!(
        sql(&folder, "FROM sim_batch_oppset_index", "local_oppset_id global_oppset_id sym_id n_rows"),
        "0 40 2 2, 1 70 5 1"
    );
    assert_mentions(
        &cells(&folder.json(&format!("trace job:{id} --up --depth 1")), "from_node role"),
        &["part:pings:1 oppsets"],
    );
    folder.refused(
        &format!("{INDEX} --global-index global.csv --name sim"),
        &["b.csv", "\"B\" on 2024-03-02 is not in the global index"],
    );
}

#[test]
fn a_refused_job_names_the_place_and_leaves_no_output_and_no_commit() {
    embedded_and_remote(|folder| {
        with_orders(folder);
        let refused = |oppsets: &str, orders: &str, flags: &str, phrases: &[&str]| {
            folder.write("x.csv", oppsets);
            folder.write("y.csv", format!("date,order_id,parent_id,root_id,level\n{orders}"));
            folder.refused(
                &format!("oppset index --oppsets a.csv x.csv --orders orders.csv y.csv --out out {flags}"),
                phrases,
            );
        };
        let rows = |rows| format!("date,sym,order_id\n{rows}");
        refused("date,order_id\n2024-03-01,1", "", "", &["x.csv", "no column \"sym\""]);
        refused(
            &rows("2024-03-01,A,1\n2024-03-01,A,1.5"),
            "",
            "",
            &["x.csv, line 3", "order_id", "not a whole number"],
        );
        refused(&rows("2024-03-01 09:30:00,A,1"), "", "", &["x.csv, line 2", "time of day"]);
        refused(&rows("2024-03-01,,1"), "", "", &["x.csv, line 2", "\"sym\"", "empty"]);
        refused(&rows(""), "2024-03-01,7,,7,3000000000", "", &["y.csv, line 2", "level", "out of range"]);
        refused(
            &rows(""),
            "2024-03-01,2,9,1,1",
            "",
            &["y.csv, line 2: order 2 on 2024-03-01", "parent_id", "orders.csv, line 3"],
        );
        refused(&rows(""), "2030-01-01,2,,2,0\n2030-01-01,2,,3,0", "", &["order 2 on 2030-01-01", "root_id"]);
        refused(
            &rows("2024-03-09,A,5"),
            "2024-03-09,5,6,5,1\n2024-03-09,6,5,5,1",
            "",
            &["order 5 on 2024-03-09", "cycle"],
        );
        refused(&rows(""), "", "--carry size", &["cannot carry \"size\""]);
        refused(&rows(""), "", "--carry batch_row", &["cannot carry \"batch_row\""]);
        refused(&rows("2024-03-01,A,1"), "", "--carry px", &["x.csv", "which other files have"]);
        refused(&rows(""), "", "--order-by size", &["cannot order by \"size\""]);
        refused(&rows(""), "", "--batches 0", &["1 to 10000 batches"]);
        refused(&rows(""), "", "--name ''", &["name"]);
        assert!(
            !folder.path("out").exists()
                && folder.json("log").is_empty()
                && folder.files("backsight-data/parts").is_empty()
        );

        folder.ok("import mine_rows_with_index a.csv");
        folder.refused(&format!("{INDEX} --name mine"), &["`mine_rows_with_index`", "no job made"]);
        folder.refused(&format!("{INDEX} --name Mine"), &["`mine_rows_with_index`", "could not tell"]);
    });
}

#[test]
fn overwriting_replaces_the_outputs_and_nothing_else() {
    let folder = Folder::new();
    with_orders(&folder);
    folder.write("out/notes.txt", "mine");
    folder.refused(&format!("{INDEX} --out out"), &["not empty", "--overwrite"]);
    folder.ok(&format!("{INDEX} --out out --overwrite"));
    folder.ok(&format!("{INDEX} --out out --overwrite --batches 1"));
    assert_eq!(
        folder.files("out").into_keys().map(|path| path.split('/').next().unwrap().to_owned()).join(" "),
        "batches batches batches global notes.txt"
    );
}

#[test]
fn results_are_reassembled_by_order_or_by_row() {
    let folder = Folder::new();
    with_orders(&folder);
    folder.ok(&format!("{INDEX} --out out --compress"));
    let run = |first: &str, second: &str| {
        folder.write("1.csv", first);
        folder.write("2.csv", second);
        folder.run("oppset reassemble out --results 1.csv 2.csv --out all.csv")
    };
    let all = || std::fs::read_to_string(folder.path("all.csv")).unwrap();
    let by_order = |rows| format!("local_oppset_id,local_order_idx,value\n{rows}");
    run(&by_order("1,2,1\n0,0,2\n1,0,3"), &by_order("1,0,4.5\n0,0,5")).exits(0, &[]);
    let rows = "0,2024-03-01,007,9,2.0\n1,2024-03-01,B,3,1.0\n1,2024-03-01,B,1,3.0\n1,2024-03-01,B,1,5.0\n2,2024-03-02,B,1,4.5\n";
    assert_eq!(all(), format!("global_oppset_id,date,sym,order_id,value\n{rows}"));
    run("batch_row,value\n2,7\n0,8", "batch_row,value\n").exits(0, &[]);
    assert_eq!(all(), "global_oppset_id,date,sym,ping_id,value\n0,2024-03-01,007,p2,8\n1,2024-03-01,B,p3,7\n");

    run(&by_order("0,0,1"), &by_order("0,0,1\n0,1,1")).exits(2, &["2.csv, line 3", "local_order_idx is 1"]);
    run(&by_order("-1,0,1"), &by_order("")).exits(2, &["1.csv, line 2", "local_oppset_id is -1"]);
    run("batch_row,value\n3,1", "batch_row,value\n").exits(2, &["1.csv, line 2", "batch_row is 3"]);
    run("row,value\n3,1", "").exits(2, &["1.csv", "batch_row"]);
    run("batch_row,sym\n0,X", "batch_row,sym\n").exits(2, &["column sym of its own"]);
    folder.refused("oppset reassemble out --results 1.csv --out all.csv", &["2 batches", "1 results file"]);
}
