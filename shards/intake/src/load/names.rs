//! The column names that mean something in a load file.

pub(super) const OP: &str = "op";
pub(super) const ID: &str = "id";
pub(super) const FROM: &str = "from";
pub(super) const TO: &str = "to";
pub(super) const ROLE: &str = "role";
pub(super) const TYPE: &str = "type";
pub(super) const ATTRS: &str = "attrs";
pub(super) const CONTENT_FILE: &str = "content_file";

pub(super) const TOMBSTONE: &str = "tombstone";
pub(super) const TYPE_NAME: &str = "type_name";

/// The *load columns*: those with a special meaning in a load file. `--columns` can map a file's column to any of them.
pub(super) const LOAD_COLUMNS: [&str; 8] = [OP, ID, FROM, TO, ROLE, TYPE, ATTRS, CONTENT_FILE];

/// Columns that the store computes. They appear in a file that Backsight exported, and are ignored when it is loaded.
pub(super) const DERIVED: [&str; 6] = ["logseq", "kind", "tgk_edge_id", "node_id", "depth", "key"];

/// Returns the other names under which Backsight exports a column, such as `artifact_id` for `id`.
pub(super) fn exported(load_column: &str) -> &'static [&'static str] {
    match load_column {
        ID => &["artifact_id"],
        FROM => &["from_node"],
        TO => &["to_node"],
        TYPE => &[TYPE_NAME, "type_tag", "edge_type"],
        _ => &[],
    }
}
