//! Finds tables by name.

use backsight_runtime::{QueryError, Result, refuse};
use backsight_store::Snapshot;
use backsight_store::table::Table;
use itertools::Itertools;

/// The names of Backsight's own tables.
const RESERVED: [&str; 10] = [
    "artifacts",
    "edges",
    "artifact_versions",
    "edge_versions",
    "commits",
    "types",
    "jobs",
    "parts",
    "klines",
    "agg_failures",
];

/// The table with this name, or else the only one that matches if letter case is ignored. SQL folds an unquoted name to
/// lower case, and `import` does not.
pub fn named(snapshot: &Snapshot, name: &str) -> Option<Table> {
    let unwritten = || backsight_klines::schema(name).map(|schema| Table::empty(name, schema));
    snapshot
        .table(name)
        .or_else(unwritten)
        .or_else(|| snapshot.tables().filter(|table| table.name.eq_ignore_ascii_case(name)).exactly_one().ok())
}

/// Every stored or built-in table, by name.
pub fn all(snapshot: &Snapshot) -> Vec<Table> {
    let built_in =
        RESERVED.iter().filter(|name| snapshot.table(name).is_none()).filter_map(|name| named(snapshot, name));
    snapshot.tables().chain(built_in).sorted_by(|a, b| a.name.cmp(&b.name)).collect()
}

/// The table that a query means by `name`.
pub fn find_table(snapshot: &Snapshot, name: &str) -> Result<Table> {
    named(snapshot, name)
        .ok_or_else(|| QueryError::NotFound(format!("there is no table `{name}` at snapshot {}", snapshot.logseq())))
}

/// Fails if `name` is reserved for one of Backsight's built-in tables.
pub fn check_writable(name: &str) -> Result<()> {
    if RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(name)) {
        refuse!("`{name}` is one of Backsight's own tables, and cannot be written to");
    }
    Ok(())
}
