//! Checks that the keys of artifacts and edges sort in the order of their fields, and decode back to those fields.

use std::borrow::Cow;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::samples::{config, string, text};
use crate::record::{self, RecordKey};
use crate::{Direction, HEADER_LEN, IndexId, KeyKind, KeyRange, Value, entry_prefix};

/// A record key's kind, near node, type, far node and role. The near node is an artifact's id, or the end of an edge
/// that the key sorts by. Keys must sort in the same order as these tuples.
pub type Fields = (KeyKind, String, u32, String, String);

pub fn fields() -> impl Strategy<Value = Fields> {
    let kind = select(&[KeyKind::Edge, KeyKind::ReverseEdge][..]);
    prop_oneof![
        1 => string().prop_map(|id| (KeyKind::Artifact, id, 0, String::new(), String::new())),
        3 => (kind, string(), prop_oneof![0u32..2, any::<u32>()], string(), string()),
    ]
}

fn view((kind, near, edge_type, far, role): &Fields) -> RecordKey<'_> {
    let [near, far, role] = [near, far, role].map(|text| Cow::Borrowed(text.as_bytes()));
    RecordKey { kind: *kind, near, edge_type: *edge_type, far, role }
}

pub fn write(record: &RecordKey) -> Vec<u8> {
    let mut key = Vec::new();
    match record.kind {
        KeyKind::Artifact => record::write_artifact(&mut key, &record.near),
        kind => record::write_edge(&mut key, kind, &record.near, record.edge_type, &record.far, &record.role),
    }
    key
}

pub fn key(fields: &Fields) -> Vec<u8> {
    write(&view(fields))
}

#[test]
fn writers_append_and_ordinary_text_is_read_without_a_copy() {
    let mut out = b"kept".to_vec();
    record::write_edge(&mut out, KeyKind::Edge, b"not UTF-8: \xff", 1, b"b", b"");
    let RecordKey { near, far, role, .. } = record::parse(out.strip_prefix(b"kept").unwrap()).unwrap();
    assert!([near, far, role].iter().all(|field| matches!(field, Cow::Borrowed(_))));
}

proptest! {
#![proptest_config(config(256))]

#[test]
fn records_sort_by_their_fields_and_a_node_prefix_finds_only_its_node(records in vec(fields(), 1..24)) {
    let keyed: Vec<_> = records.iter().map(|fields| (fields, key(fields))).collect();
    for (a, x) in &keyed {
        let mut prefix = Vec::new();
        record::write_node_prefix(&mut prefix, a.0, a.1.as_bytes());
        prop_assert_eq!(record::node_prefix_len(x), Ok(prefix.len()));
        prop_assert_eq!(record::parse(x), Ok(view(a)));
        let range = KeyRange::with_prefix(&prefix);
        for (b, y) in &keyed {
            prop_assert_eq!(x.cmp(y), a.cmp(b));
            prop_assert_eq!(y.starts_with(&prefix), (a.0, &a.1) == (b.0, &b.1));
            prop_assert_eq!(range.contains(y), y.starts_with(&prefix));
        }
    }
}

#[test]
fn record_fields_are_ordinary_components(fields in fields()) {
    let (kind, near, edge_type, far, role) = &fields;
    let values = [text(near), Value::U64((*edge_type).into()), text(far), text(role)];
    let len = if *kind == KeyKind::Artifact { 1 } else { 4 };
    let general = entry_prefix(IndexId(0), &[Direction::Ascending; 4], &values[..len]).unwrap();
    prop_assert_eq!(&key(&fields)[HEADER_LEN..], &general[HEADER_LEN..]);
}

}
