//! The tree of a traversal.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};

use crate::tree::Tree;

/// An edge of a traversal: `from_node`, `to_node`, whichever of the two the traversal reached by this edge, and
/// `depth`.
type Edge<'a> = (&'a str, &'a str, &'a str, i64);

fn batch(edges: &[Edge<'_>], type_name: Option<&str>, role: &str) -> RecordBatch {
    let columns: [(_, ArrayRef); 7] = [
        ("from_node", Arc::new(StringArray::from_iter_values(edges.iter().map(|edge| edge.0)))),
        ("to_node", Arc::new(StringArray::from_iter_values(edges.iter().map(|edge| edge.1)))),
        ("node_id", Arc::new(StringArray::from_iter_values(edges.iter().map(|edge| edge.2)))),
        ("depth", Arc::new(Int64Array::from_iter_values(edges.iter().map(|edge| edge.3)))),
        ("edge_type", Arc::new(Int64Array::from(vec![7; edges.len()]))),
        ("type_name", Arc::new(StringArray::from(vec![type_name; edges.len()]))),
        ("role", Arc::new(StringArray::from(vec![role; edges.len()]))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

fn drawn(start: &str, batch: &RecordBatch) -> String {
    let mut tree = Tree::new(start);
    let mut out = Vec::new();
    tree.push(batch).unwrap();
    tree.render(&mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn node_is_expanded_once_where_it_is_nearest_whatever_the_order_of_rows() {
    let mut edges = [
        ("a", "b", "b", 1),
        ("a", "c", "c", 1),
        ("z", "a", "z", 1),
        ("b", "c", "c", 2),
        ("c", "d", "d", 2),
        ("d", "a", "a", 3),
        ("d", "d", "d", 3),
    ];
    let expected = "\
a
├─→ b  [7]
│   └─→ c  [7]  (see below)
├─→ c  [7]
│   └─→ d  [7]
│       ├─→ a  [7]  (see above)
│       └─→ d  [7]  (see above)
└─← z  [7]
";
    assert_eq!(drawn("a", &batch(&edges, None, "")), expected);
    edges.reverse();
    assert_eq!(drawn("a", &batch(&edges, None, "")), expected);
}

#[test]
fn names_types_and_roles_are_escaped() {
    let batch = batch(&[("a\n", "b\t", "b\t", 1)], Some("uses\r"), "in\x1b");
    assert_eq!(drawn("a\n", &batch), "a\\n\n└─→ b\\t  [uses\\r, in\\u{1b}]\n");
}

#[test]
fn edges_cut_off_from_the_start_are_still_shown() {
    let batch = batch(&[("b", "c", "c", 4), ("x", "b", "b", 3)], None, "");
    assert_eq!(drawn("a", &batch), "a\nx\n└─→ b  [7]\n    └─→ c  [7]\n");
}

#[test]
fn long_chain_needs_neither_a_deep_stack_nor_wide_lines() {
    let names: Vec<String> = (0..=100_000).map(|n| n.to_string()).collect();
    let edges: Vec<Edge<'_>> =
        names.windows(2).zip(1..).map(|(pair, depth)| (&*pair[0], &*pair[1], &*pair[1], depth)).collect();
    let text = drawn("0", &batch(&edges, None, ""));
    assert_eq!(text.lines().count(), names.len());
    assert!(text.lines().all(|line| line.len() < 140));
    assert!(text.ends_with("└─→ 100000  [7]  (depth 100000)\n"));
}

#[test]
fn missing_column_is_named() {
    let error = Tree::new("a").push(&batch(&[], None, "").project(&[0, 1]).unwrap()).unwrap_err();
    assert!(error.to_string().contains("node_id"));
}
