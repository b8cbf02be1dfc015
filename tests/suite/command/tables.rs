//! `import`, `sql` and `replay`.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{cells, embedded_and_remote, load_history};
use crate::harness::{Folder, Outcome, Server, plan};

const JANUARY: &str = "Day,Account,Amount\n2024-01-05,007,10\n2024-01-31,010,-2\n";
const FEBRUARY: &str = "amount;day;account\r\n1.25;2024-02-01;120\r\n";

fn import_both(folder: &Folder) {
    folder.write("january.csv", JANUARY);
    folder.write("february.csv", FEBRUARY);
    assert_eq!(folder.ok("import ledger january.csv february.csv").text(), "1\n");
}

#[test]
fn files_of_one_import_get_types_that_hold_them_all() {
    embedded_and_remote(|folder| {
        import_both(folder);
        let rows = folder.json("sql 'SELECT * FROM ledger'");
        assert_eq!(
            cells(&rows, "Day Account Amount"),
            "2024-01-05 007 10.00, 2024-01-31 010 -2.00, 2024-02-01 120 1.25"
        );
    });
}

#[test]
fn a_table_is_traced_to_the_very_bytes_that_it_came_from() {
    embedded_and_remote(|folder| {
        import_both(folder);
        let [january, february] =
            [JANUARY, FEBRUARY].map(|text| format!("sha256:{}", hex::encode(Sha256::digest(text))));
        let mut edges = folder.json("trace table:ledger --up");
        edges.retain(|edge| edge["type_name"] == "packed_into");
        edges.sort_by_key(|edge| edge["to_node"].to_string());
        assert_eq!(cells(&edges, "from_node to_node"), format!("{january} part:ledger:1, {february} part:ledger:2"));
        assert_eq!(folder.ok(&format!("get {february}")).text(), FEBRUARY);

        let part = hex::encode(Sha256::digest(folder.ok("get part:ledger:1").stdout));
        assert_eq!(folder.json("sql 'SELECT sha256 FROM parts LIMIT 1'"), [json!({"sha256": part})]);
        folder.write("forged.csv", "id,type\npart:ledger:1,part\n");
        folder.refused("load forged.csv", &["part:ledger:1"]);

        folder.write("secret.csv", "n\n1\n");
        folder.ok("import secret secret.csv --hash-only");
        folder.refused(&format!("get sha256:{}", hex::encode(Sha256::digest("n\n1\n"))), &["no content"]);
    });
}

#[test]
fn an_import_that_misfits_names_the_place_and_commits_nothing() {
    embedded_and_remote(|folder| {
        import_both(folder);
        folder.write("finer.csv", "day,account,amount\n2024-03-01,1,1\n2024-03-02,1,0.001\n");
        folder.write("narrow.csv", "day,amount\n2024-03-01,1\n");
        folder.write("empty.csv", "");
        folder.refused("import ledger january.csv", &["already a table `ledger`"]);
        folder.refused("import other january.csv --mode append", &["no table `other`"]);
        folder.refused("import ledger january.csv finer.csv --mode append", &["finer.csv, line 3", "0.001"]);
        folder.refused("import ledger narrow.csv --mode append", &["narrow.csv", "Day, Account, Amount"]);
        folder.refused("import other empty.csv", &["empty"]);
        folder.refused("import other january.csv missing.csv", &["missing.csv"]);
        folder.refused("import commits january.csv", &["Backsight's own"]);
        assert_eq!(folder.json("log").len(), 1);
    });
}

#[test]
fn old_snapshots_keep_a_replaced_table_until_it_expires() {
    embedded_and_remote(|folder| {
        import_both(folder);
        folder.write("new.csv", "day;sum\n01/02/2024;1.234,5\n");
        folder.refused("import ledger new.csv --mode replace --types day:date", &["--date-format"]);
        folder.ok("import ledger new.csv --mode replace --types sum:decimal(9,2) --date-format dmy");
        assert_eq!(cells(&folder.json("sql 'SELECT * FROM ledger'"), "day sum"), "2024-02-01 1234.50");
        assert_eq!(folder.json("sql 'SELECT * FROM ledger' --snapshot 1 --receipt old.json").len(), 3);
        folder.ok("expire --before 2");
        folder.refused("replay old.json", &["expire --before 2"]);
    });
}

#[test]
fn a_pipe_is_imported_and_hashed_like_a_file() {
    let folder = Folder::new();
    folder.write("january.csv", JANUARY);
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut writer, JANUARY.as_bytes()).unwrap();
    drop(writer);
    Outcome::of(folder.command("import ledger -").stdin(reader)).exits(0, &["imported 2 rows"]);
    assert_eq!(folder.ok(&format!("get sha256:{}", hex::encode(Sha256::digest(JANUARY)))).text(), JANUARY);
}

#[test]
fn a_script_runs_in_order_and_its_mistakes_have_their_place_in_it() {
    let folder = Folder::new();
    folder.refused("sql 'SELECT 1'", &["no store"]);
    let script = "\u{feff}-- A table.\r\nCREATE TABLE t AS SELECT 'a;b' AS text;\r\nINSERT INTO t VALUES ('c');\r\nSELECT * FROM t";
    folder.write("good.sql", script);
    folder.ok("sql -f good.sql -o last.csv");
    assert_eq!(std::fs::read_to_string(folder.path("last.csv")).unwrap(), "text\na;b\nc\n");

    folder.write("bad.sql", "SELECT 1;\n\n  SELECT txet FROM t; DROP TABLE t;");
    folder.refused("sql -f bad.sql", &["bad.sql", "txet", "line 3, column 10"]);
    assert_eq!(folder.json("log").len(), 2);
}

#[test]
fn pages_of_sql_join_whatever_is_committed_meanwhile() {
    embedded_and_remote(|folder| {
        import_both(folder);
        let first = folder.ok("sql 'SELECT \"Account\" FROM ledger' --page-size 2");
        folder.ok("sql 'DROP TABLE ledger'");
        let second =
            folder.ok(&format!("sql 'SELECT \"Account\" FROM ledger' --cursor {}", first.note("cursor").unwrap()));
        assert_eq!([first.text(), second.text()], ["Account\n007\n010\n", "Account\n120\n"]);
    });
}

#[test]
fn any_query_is_proved_by_its_receipt_after_later_commits() {
    embedded_and_remote(|folder| {
        load_history(folder);
        let queries = ["sql 'SELECT now(), * FROM artifacts'", "plan all.json --page-size 2", "trace raw", "diff 1"];
        for (at, query) in queries.iter().enumerate() {
            folder.ok(&format!("{query} --receipt {at}.json --format parquet"));
            let receipt: Value =
                serde_json::from_slice(&std::fs::read(folder.path(&format!("{at}.json"))).unwrap()).unwrap();
            let rows = folder.ok(&format!("{query} --format jsonl"));
            assert_eq!(receipt["digest"], hex::encode(Sha256::digest(&rows.stdout)));
            assert_eq!((&receipt["snapshot"], &receipt["rows"]), (&json!(3), &json!(rows.text().lines().count())));
        }
        folder.write("more.csv", "op,id,from,to\ndelete,raw,,\n,,raw,other\n");
        folder.ok("load more.csv");
        folder.ok("compact");
        for at in 0..queries.len() {
            folder.run(&format!("replay {at}.json")).exits(0, &["proved"]);
        }
    });
}

#[test]
fn a_receipt_that_was_altered_proves_nothing_and_writes_nothing() {
    let folder = Folder::new();
    let other = Folder::new();
    import_both(&folder);
    folder.ok("sql 'SELECT count(*) FROM ledger' --receipt receipt.json");
    let receipt: Value = serde_json::from_slice(&std::fs::read(folder.path("receipt.json")).unwrap()).unwrap();
    for (field, value, status, phrase) in [
        ("digest", json!("00"), 1, "not the receipt's"),
        ("rows", json!(2), 1, "not the receipt's"),
        ("query", json!({"sql": "DROP TABLE ledger"}), 2, "would commit"),
        ("receipt_version", json!(2), 2, "version 2"),
        ("snapshot", json!("one"), 2, "no receipt"),
    ] {
        let mut altered = receipt.clone();
        altered[field] = value;
        folder.write("altered.json", altered);
        folder.run("replay altered.json -o proved.csv").exits(status, &[phrase]);
    }
    assert_eq!(receipt["release"], env!("CARGO_PKG_VERSION"));
    let mut old = receipt.clone();
    old["digest"] = json!("00");
    old.as_object_mut().unwrap().remove("release");
    folder.write("old.json", old);
    folder.run("replay old.json").exits(1, &["from release 0.1.0", "lists the corrections"]);
    assert!(!folder.path("proved.csv").exists());
    assert_eq!(folder.json("log").len(), 1);

    import_both(&other);
    other.write("receipt.json", receipt);
    other.refused("replay receipt.json", &["is from store"]);
    folder.refused("sql 'SELECT 1' --unordered --receipt r.json", &["--unordered"]);
}

#[test]
fn three_nodes_scan_only_the_parts_that_a_filter_leaves() {
    let folder = Folder::new();
    let inserts = (1..24).map(|day| format!("INSERT INTO t SELECT {day}, value FROM range(10);"));
    folder.write("fill.sql", format!("CREATE TABLE t AS SELECT 0 AS day, 0 AS n; {}", inserts.collect::<String>()));
    folder.ok("sql -f fill.sql");
    let servers = Server::cluster::<3>(&folder, "");
    let query = format!(
        "sql 'SELECT n, sum(day) AS days FROM t WHERE day >= 4 GROUP BY n LIMIT 1' --server {}",
        servers[0].address
    );
    assert_eq!(folder.json(&query), [json!({"n": 0, "days": (4..24).sum::<u64>()})]);
    crate::harness::assert_mentions(
        folder.ok(&format!("{query} --analyze")).text(),
        &["20 parts of t", "NetworkShuffleExec"],
    );

    let scan = json!({"op_type": "SegmentScan", "table": "t", "constraints": {"where": "day = 7 AND n > 7"}});
    folder.write("scan.json", plan(json!([scan])));
    assert_eq!(cells(&folder.json(&format!("plan scan.json --server {}", servers[1].address)), "logseq n"), "8 8, 8 9");
}

#[test]
fn sql_moves_on_from_a_node_that_dies_unless_it_is_unordered() {
    use std::io::Read;

    const ROWS: usize = 400_000;

    let folder = Folder::new();
    let inserts = "INSERT INTO t SELECT * FROM t VERSION AS OF 1;".repeat(15);
    folder.write("fill.sql", format!("CREATE TABLE t AS SELECT value AS n FROM range({}); {}", ROWS / 16, inserts));
    folder.ok("sql -f fill.sql");
    for flags in ["", "--unordered"] {
        let mut servers = Server::cluster::<3>(&folder, "");
        // The result is far larger than the buffers between the nodes and the reader, so the query is still running
        // when the nodes are killed.
        folder.write("wide.sql", "SELECT n, repeat('.', 1000 + n % 2) FROM t");
        let mut command = folder.command(&format!("sql -f wide.sql {flags} --server {}", servers[0].address));
        let mut child =
            command.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
        let mut rows = std::io::BufReader::new(child.stdout.take().unwrap());
        rows.read_exact(&mut [0]).unwrap();
        servers[1..].iter_mut().for_each(Server::kill);
        let numbers =
            std::io::BufRead::lines(rows).skip(1).map(|line| line.unwrap().split_once(',').unwrap().0.parse().unwrap());
        let (numbers, ended): (Vec<usize>, _) = (numbers.collect(), Outcome::new(child.wait_with_output().unwrap()));
        if flags.is_empty() {
            ended.exits(0, &[]);
            assert!(numbers.into_iter().eq((0..ROWS).map(|row| row % (ROWS / 16))));
        } else {
            ended.exits(1, &["stopped answering"]);
        }
    }
}
