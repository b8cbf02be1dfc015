//! The command, as a person or a script uses it.

mod asking;
mod drawing;
mod events;
mod indexes;
mod loading;
mod netting;
mod oppset;
mod packing;
mod places;
mod tables;
mod upkeep;

use itertools::Itertools;
use serde_json::{Value, json};

use crate::harness::{Folder, Server, plan};

/// Writes two plans into the folder: `all.json` scans every version, and `visible.json` scans only the visible
/// versions. It creates no store.
fn with_plans(folder: Folder) -> Folder {
    folder.write("all.json", plan(json!([{"op_type": "SegmentScan"}])));
    folder.write("visible.json", plan(json!([{"op_type": "SegmentScan"}, {"op_type": "TombstoneShadow"}])));
    folder
}

/// Runs a test on a new store twice: with commands that open it themselves, and with commands that call a server.
fn embedded_and_remote(test: impl Fn(&Folder)) {
    let embedded = with_plans(Folder::new());
    embedded.ok("init");
    test(&embedded);

    // The server runs in a different folder, so the test fails if the server tries to open the caller's files by
    // relative path.
    let mut remote = with_plans(Folder::new());
    let far_away = Folder::new();
    let server = Server::start(&far_away, "");
    remote.variables.push(("BACKSIGHT_SERVER", server.address.clone()));
    test(&remote);
    assert!(!remote.path("backsight-data").exists());
}

/// Three commits: a chain from `raw` to `report`, a correction of `raw`, and the deletion of `draft`.
fn load_history(folder: &Folder) {
    let rows = [
        "day,op,id,from,to,type,size",
        "1,,raw,,,file,10",
        "1,,draft,,,file,",
        "1,,report,,,9,",
        "1,,,raw,draft,feeds,",
        "1,,,draft,report,feeds,",
        "1,,,raw,report,cited,",
        "2,,raw,,,file,11",
        "3,delete,draft,,,,",
    ];
    folder.write("history.csv", rows.join("\n"));
    assert_eq!(folder.ok("load history.csv --commit-by day -m 'three days'").text(), "3\n");
}

/// Formats the named columns as one string, with spaces between the cells of a row and commas between rows.
fn cells(rows: &[Value], columns: &str) -> String {
    let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    rows.iter().map(|row| columns.split(' ').map(|column| cell(&row[column])).join(" ")).join(", ")
}
