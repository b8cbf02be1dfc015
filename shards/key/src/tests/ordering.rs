//! Checks that encoded keys sort in the same order as their values.

use proptest::prelude::*;

use super::model::{Row, compare, compare_in, compare_rows};
use super::samples::{DIRECTIONS, bytes, column, config, decimal, ladder, table};
use crate::{Direction, Entry, IndexId, Value, entry_prefix};

fn encode(value: &Value, direction: Direction) -> Vec<u8> {
    entry_prefix(IndexId(1), &[direction], std::slice::from_ref(value)).unwrap()
}

fn assert_laws(values: &[Value]) {
    for direction in DIRECTIONS {
        let encoded: Vec<_> = values.iter().map(|value| (value, encode(value, direction))).collect();
        for (a, x) in &encoded {
            for (b, y) in &encoded {
                assert_eq!(x.cmp(y), compare_in(direction, a, b), "{a:?} and {b:?}, {direction:?}");
                assert_eq!(x.starts_with(y), x == y, "{b:?} is a prefix of {a:?}");
            }
            let key = Row { values: vec![(*a).clone()], id: "id".into() }.key(IndexId(1), &[direction]);
            assert_eq!(&Entry::parse(&key).unwrap().values[0], *a);
        }
    }
}

#[test]
fn extremes_and_empty_values_of_every_type_sort_as_listed() {
    let ladder = ladder();
    assert!(ladder.is_sorted_by(|a, b| compare(a, b).is_lt()));
    assert_laws(&ladder);
}

#[test]
fn equal_numbers_are_one_key() {
    for direction in DIRECTIONS {
        assert_eq!(encode(&Value::F64(-0.0), direction), encode(&Value::F64(0.0), direction));
        assert_eq!(encode(&decimal("1.5"), direction), encode(&decimal("1.50"), direction));
    }
}

#[test]
fn long_decimals_sort_by_their_last_digit() {
    let stem = "7".repeat(100_000);
    let keys = [format!("-{stem}.1"), format!("-{stem}"), stem.clone(), format!("{stem}.1"), format!("{stem}.11")]
        .map(|text| encode(&decimal(&text), Direction::Ascending));
    assert!(keys.is_sorted_by(|a, b| a < b));
}

proptest! {
    #![proptest_config(config(1024))]

    #[test]
    fn components_keep_order_and_none_is_a_prefix_of_another(values in column()) {
        assert_laws(&values);
    }

    #[test]
    fn parsed_decimals_sort_as_scaled_integers(a in -2000i64..2000, p in 0u32..4, b in -2000i64..2000, q in 0u32..4) {
        let key = |units, scale| encode(&decimal(&format!("{units}e-{scale}")), Direction::Ascending);
        prop_assert_eq!(key(a, p).cmp(&key(b, q)), (a * 10i64.pow(q)).cmp(&(b * 10i64.pow(p))));
    }
}

proptest! {
    #![proptest_config(config(256))]

    #[test]
    fn entries_sort_by_components_then_ascending_id(table in table()) {
        let keyed: Vec<_> = table.rows.iter().map(|row| (row, table.key(row))).collect();
        for (a, x) in &keyed {
            for (b, y) in &keyed {
                prop_assert_eq!(x.cmp(y), compare_rows(&table.directions, a, b));
            }
        }
    }

    #[test]
    fn entries_read_back_without_their_definition(table in table()) {
        for row in &table.rows {
            let key = table.key(row);
            let entry = Entry::parse(&key).unwrap();
            prop_assert_eq!(entry.has_null(), row.values.iter().any(|value| matches!(value, Value::Null)));
            prop_assert_eq!((entry.index, &entry.directions), (table.index, &table.directions));
            prop_assert_eq!(&Row { values: entry.values, id: entry.artifact_id }, row);
        }
    }
}

proptest! {
    #![proptest_config(config(16))]

    #[test]
    fn large_payloads_sort_by_their_tails(filler: u8, len in 20_000usize..30_000, a in bytes(), b in bytes()) {
        assert_laws(&[a, b].map(|tail| Value::Bytes([vec![filler; len], tail].concat())));
    }
}
