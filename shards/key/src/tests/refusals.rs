//! What cannot be encoded, and what must not be decoded.

use std::ops::Bound::{Excluded, Included, Unbounded};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::golden::unhex;
use super::records;
use super::samples::{DIRECTIONS, config, table, text, variant};
use crate::Direction::Ascending;
use crate::{Entry, IndexId, KeyError, KeyRange, MAX_ENUM_DEPTH, MAX_KEY_LEN, Value, entry_key, record};

const INDEX: IndexId = IndexId(1);

fn key_of(value: Value) -> Result<Vec<u8>, KeyError> {
    entry_key(INDEX, &[Ascending], &[value], "a")
}

/// Asserts that no parser panics on `key`, and that a key which parses is encoded back to the same bytes.
fn assert_refused_or_canonical(key: &[u8]) {
    if let Ok(entry) = Entry::parse(key) {
        assert_eq!(entry_key(entry.index, &entry.directions, &entry.values, &entry.artifact_id).unwrap(), key);
    }
    if let Ok(parsed) = record::parse(key) {
        assert_eq!(records::write(&parsed), key);
    }
    if let Ok(len) = record::node_prefix_len(key) {
        assert_eq!(record::node_prefix_len(&key[..len]), Ok(len));
    }
}

#[test]
fn nan_is_refused_wherever_it_stands() {
    for nan in [f64::NAN, -f64::NAN].map(Value::F64) {
        assert_eq!(KeyRange::new(INDEX, &[Ascending], &[], Included(&nan), Unbounded), Err(KeyError::NotANumber));
        assert_eq!(key_of(variant(0, Some(nan.clone()))), Err(KeyError::NotANumber));
        assert_eq!(key_of(nan), Err(KeyError::NotANumber));
    }
}

#[test]
fn other_versions_are_refused_by_name() {
    for version in [0, 1, 3, 255] {
        let error = Entry::parse(&[version]).unwrap_err();
        assert_eq!(error.to_string(), format!("the key is IndexKey v{version}, and this build reads only IndexKey v2"));
        assert_eq!(record::parse(&[version, 1, 0, 0, 0, 0, 9, 0]), Err(error));
    }
}

#[test]
fn a_key_may_reach_the_limit_but_not_pass_it() {
    let room = MAX_KEY_LEN - key_of(text("")).unwrap().len();
    let mut key = key_of(text(&"x".repeat(room))).unwrap();
    assert!(Entry::parse(&key).is_ok());
    assert_eq!(key_of(text(&"x".repeat(room + 1))), Err(KeyError::TooLong(MAX_KEY_LEN + 1)));
    key.insert(100, b'x');
    assert_eq!(Entry::parse(&key), Err(KeyError::TooLong(MAX_KEY_LEN + 1)));

    key.clear();
    record::write_artifact(&mut key, &vec![b'x'; MAX_KEY_LEN]);
    assert_eq!(record::parse(&key), Err(KeyError::TooLong(key.len())));
}

#[test]
fn enums_nest_to_the_limit_and_no_deeper() {
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| variant(0, Some(inner)));
    assert!(Entry::parse(&key_of(nested(MAX_ENUM_DEPTH)).unwrap()).is_ok());
    assert_eq!(key_of(nested(MAX_ENUM_DEPTH + 1)), Err(KeyError::TooDeep(MAX_ENUM_DEPTH)));
    for depth in [MAX_ENUM_DEPTH + 1, 13_000] {
        let key = unhex(&format!("02 04 00000001 {} 00 096100", "0c00000000".repeat(depth)));
        assert_eq!(Entry::parse(&key), Err(KeyError::TooDeep(MAX_ENUM_DEPTH)));
    }
}

#[test]
fn values_and_bounds_must_fit_the_index() {
    let one = [Value::I64(1)];
    let range = |directions, prefix, lower, upper| KeyRange::new(INDEX, directions, prefix, lower, upper);
    assert_eq!(entry_key(INDEX, &DIRECTIONS, &one, "a"), Err(KeyError::Arity { components: 2, values: 1 }));
    assert_eq!(range(&[], &one, Unbounded, Unbounded), Err(KeyError::Arity { components: 0, values: 1 }));
    assert_eq!(range(&[Ascending], &one, Included(&one[0]), Unbounded), Err(KeyError::NothingToBound));
    assert_eq!(range(&[Ascending], &[], Included(&Value::Null), Unbounded), Err(KeyError::NullBound));
    assert_eq!(range(&[Ascending], &[], Unbounded, Excluded(&Value::Null)), Err(KeyError::NullBound));
    assert!(range(&[Ascending], &[], Excluded(&one[0]), Excluded(&one[0])).unwrap().is_empty());
}

#[test]
fn components_that_no_encoder_writes_are_refused() {
    for (why, component) in [
        ("tag 00", "00"),
        ("unassigned tag", "0d"),
        ("bool 2", "02 02"),
        ("-0.0", "06 7fffffffffffffff"),
        ("NaN", "06 fff8000000000000"),
        ("unknown sign", "05 04"),
        ("no digits", "05 03 80000001 00"),
        ("leading zero", "05 03 80000001 02 00"),
        ("trailing zeros", "05 03 80000001 10 01 00"),
        ("pair over 99", "05 03 80000001 65 00"),
        ("unknown escape", "0a 01 03 00"),
        ("escaped end", "0a 01 00"),
        ("not UTF-8", "09 c3 00"),
        ("payload in the other direction", "0c 00000000 fe"),
    ] {
        for mask in [0x00, 0xff] {
            let component = unhex(component).iter().map(|byte| byte ^ mask).collect();
            let key = [unhex("02 04 00000001"), component, unhex("09 61 00")].concat();
            assert!(matches!(Entry::parse(&key), Err(KeyError::Malformed(_))), "{why}");
        }
    }
}

#[test]
fn keys_of_the_wrong_shape_are_refused_by_both_readers() {
    for (why, key) in [
        ("empty", ""),
        ("unknown kind", "02 05 00000000 096100"),
        ("entry without an id", "02 04 00000001 01"),
        ("descending id", "02 04 00000001 01 f69eff"),
        ("record in an index", "02 01 00000001 096100"),
        ("trailing byte", "02 01 00000000 096100 00"),
        ("type over 32 bits", "02 02 00000000 096100 04 0000000100000000 096200 0900"),
        ("edge without a role", "02 02 00000000 096100 04 0000000000000000 096200"),
    ] {
        let key = unhex(key);
        assert!(Entry::parse(&key).is_err() && record::parse(&key).is_err(), "{why}");
    }
}

proptest! {
    #![proptest_config(config(4096))]

    #[test]
    fn arbitrary_bytes_never_panic(kind in 1u8..=4, body in vec(prop_oneof![0u8..14, 242u8.., any::<u8>()], 0..40)) {
        assert_refused_or_canonical(&body);
        assert_refused_or_canonical(&[&[2, kind, 0, 0, 0, 0], &body[..]].concat());
        assert_refused_or_canonical(&[&[2, kind, 0, 0, 0, 0], &body[..], &[9, b'a', 0]].concat());
    }
}

proptest! {
    #![proptest_config(config(256))]

    #[test]
    fn damaged_keys_are_refused_or_canonical(table in table(), pick: Index, fields in records::fields(), noise: u8) {
        for key in [table.key(pick.get(&table.rows)), records::key(&fields)] {
            for at in 0..key.len() {
                assert_refused_or_canonical(&key[..at]);
                for patch in [&[][..], &[0], &[1], &[255], &[noise], &[noise, key[at]]] {
                    assert_refused_or_canonical(&[&key[..at], patch, &key[at + 1..]].concat());
                }
            }
        }
    }
}
