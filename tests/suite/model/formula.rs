//! The few SQL expressions that random plans use, each paired with a Rust function that evaluates it.

use std::cmp::Ordering;

use serde_json::{Value, json};

type Meaning = fn(&Value) -> Value;

pub const N: &str = "(attrs->>'n')::bigint";

pub const VALUES: [(&str, Meaning); 4] = [
    (N, |row| row["attrs"]["n"].clone()),
    ("attrs->>'s'", |row| row["attrs"]["s"].clone()),
    ("logseq % 3", |row| json!(row["logseq"].as_u64().unwrap() % 3)),
    ("coalesce(type_tag, edge_type)", |row| row[if row["kind"] == "edge" { "edge_type" } else { "type_tag" }].clone()),
];

/// SQL conditions, each with a Rust function that evaluates it. The first [`STORED_CONDITIONS`] apply to any record.
/// The rest read columns that only a traversal's output has.
pub const CONDITIONS: [(&str, Meaning); 7] = [
    ("(attrs->>'n')::bigint >= 0", |row| json!(row["attrs"]["n"].as_i64().is_some_and(|n| n >= 0))),
    ("NOT (attrs->>'s' = 'x')", |row| json!(row["attrs"]["s"].as_str().is_some_and(|s| s != "x"))),
    ("tombstone OR logseq % 2 = 0", |row| {
        json!(row["tombstone"] == true || row["logseq"].as_u64().unwrap().is_multiple_of(2))
    }),
    ("type_name IS NULL", |row| json!(row["type_name"].is_null())),
    ("kind = 'artifact' OR from_node < to_node", |row| {
        json!(row["kind"] == "artifact" || compare(&row["from_node"], &row["to_node"]).is_lt())
    }),
    ("depth IS DISTINCT FROM 2", |row| json!(row["depth"] != 2)),
    ("node_id >= 'b'", |row| json!(row["node_id"].as_str() >= Some("b"))),
];
pub const STORED_CONDITIONS: usize = 5;

/// Evaluates `text`, a column or an expression with an optional `AS` alias, on `row`. Returns the output column's name
/// and value.
pub fn evaluate(text: &str, row: &Value) -> (String, Value) {
    let (formula, name) = text.split_once(" AS ").unwrap_or((text, text));
    let meaning = || VALUES.iter().chain(&CONDITIONS).find(|(sql, _)| *sql == formula).expect(formula).1;
    (name.to_owned(), row.get(formula).cloned().unwrap_or_else(|| meaning()(row)))
}

/// Orders two values of one column. Null is the least.
pub fn compare(a: &Value, b: &Value) -> Ordering {
    (a.as_bool(), a.as_i64(), a.as_str()).cmp(&(b.as_bool(), b.as_i64(), b.as_str()))
}
