//! Test vectors for the frozen key format. Existing stores, cursors and edge ids contain these encodings, so never edit
//! a vector: see `docs/keys.md`.

use super::records;
use super::samples::{DIRECTIONS, decimal, text, variant};
use crate::{Entry, IndexId, KeyKind, Value, entry_key, record};

pub fn unhex(spaced: &str) -> Vec<u8> {
    hex::decode(spaced.replace(' ', "")).unwrap()
}

#[test]
fn every_type_has_its_frozen_bytes_in_both_directions() {
    let uuid = Value::Uuid(0x00112233_4455_6677_8899_aabbccddeeff_u128.to_be_bytes());
    for (value, ascending, descending) in [
        (Value::Null, "01", "fe"),
        (Value::Bool(false), "02 00", "fd ff"),
        (Value::Bool(true), "02 01", "fd fe"),
        (Value::I64(-2), "03 7ffffffffffffffe", "fc 8000000000000001"),
        (Value::I64(258), "03 8000000000000102", "fc 7ffffffffffffefd"),
        (Value::U64(258), "04 0000000000000102", "fb fffffffffffffefd"),
        (decimal("0"), "05 02", "fa fd"),
        (decimal("1.50"), "05 03 80000001 10 00", "fa fc 7ffffffe ef ff"),
        (decimal("-1.5"), "05 01 7ffffffe ef ff", "fa fe 80000001 10 00"),
        (decimal("0.0099001"), "05 03 7ffffffe 64010b 00", "fa fc 80000001 9bfef4 ff"),
        (Value::F64(-0.0), "06 8000000000000000", "f9 7fffffffffffffff"),
        (Value::F64(1.5), "06 bff8000000000000", "f9 4007ffffffffffff"),
        (Value::F64(-1.5), "06 4007ffffffffffff", "f9 bff8000000000000"),
        (Value::Date(-1), "07 7fffffff", "f8 80000000"),
        (Value::Date(20_000), "07 80004e20", "f8 7fffb1df"),
        (Value::Timestamp(-1), "08 7fffffffffffffffffffffffffffffff", "f7 80000000000000000000000000000000"),
        (Value::Timestamp(1_000_000_000), "08 8000000000000000000000003b9aca00", "f7 7fffffffffffffffffffffffc46535ff"),
        (text(""), "09 00", "f6 ff"),
        (text("a\0é"), "09 61 0101 c3a9 00", "f6 9e fefe 3c56 ff"),
        (Value::Bytes(vec![0, 1, 2, 255]), "0a 0101 0102 02 ff 00", "f5 fefe fefd fd 00 ff"),
        (uuid, "0b 00112233445566778899aabbccddeeff", "f4 ffeeddccbbaa99887766554433221100"),
        (variant(2, None), "0c 00000002 00", "f3 fffffffd ff"),
        (variant(2, Some(text("a"))), "0c 00000002 096100", "f3 fffffffd f69eff"),
    ] {
        let values = [value];
        for (direction, component) in DIRECTIONS.into_iter().zip([ascending, descending]) {
            let frozen = unhex(&format!("02 04 01020304 {component} 09 6964 00"));
            assert_eq!(entry_key(IndexId(0x01020304), &[direction], &values, "id").unwrap(), frozen, "{values:?}");
            assert_eq!(Entry::parse(&frozen).unwrap().values, values);
        }
    }
}

#[test]
fn a_composite_entry_has_its_frozen_bytes() {
    let key = entry_key(IndexId(7), &DIRECTIONS, &[text("X"), decimal("1.5")], "a").unwrap();
    assert_eq!(key, unhex("02 04 00000007 095800 fafc7ffffffeefff 096100"));
}

#[test]
fn records_have_their_frozen_bytes() {
    for (kind, near, edge_type, far, role, frozen) in [
        (KeyKind::Artifact, "a", 0, "", "", "02 01 00000000 096100"),
        (KeyKind::Artifact, "\0\u{1}", 0, "", "", "02 01 00000000 09 0101 0102 00"),
        (KeyKind::Edge, "a", 7, "b", "", "02 02 00000000 096100 040000000000000007 096200 0900"),
        (KeyKind::ReverseEdge, "b", 1_000_000, "a", "r", "02 03 00000000 096200 0400000000000f4240 096100 097200"),
    ] {
        let frozen = unhex(frozen);
        assert_eq!(records::key(&(kind, near.into(), edge_type, far.into(), role.into())), frozen);
        assert_eq!(records::write(&record::parse(&frozen).unwrap()), frozen);
    }
}
