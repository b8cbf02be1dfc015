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

/// The load columns, which `--columns` can assign.
pub(super) const LOAD_COLUMNS: [&str; 8] = [OP, ID, FROM, TO, ROLE, TYPE, ATTRS, CONTENT_FILE];

/// Columns of an export that the store computes, and that a load therefore ignores.
pub(super) const DERIVED: [&str; 6] = ["logseq", "kind", "tgk_edge_id", "node_id", "depth", "key"];

/// The other names that a load column has in an export.
pub(super) fn exported(load_column: &str) -> &'static [&'static str] {
    match load_column {
        ID => &["artifact_id"],
        FROM => &["from_node"],
        TO => &["to_node"],
        TYPE => &[TYPE_NAME, "type_tag", "edge_type"],
        _ => &[],
    }
}
