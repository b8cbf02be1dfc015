//! Tests of prefixes, bounds, cursors and the isolation of indexes. Each scan is compared with the result of filtering
//! and sorting the rows directly.

use std::collections::BTreeSet;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use proptest::prelude::*;
use proptest::sample::Index;

use super::model::{Row, compare, compare_rows};
use super::samples::{Table, bounds, bytes, config, index_id, table};
use crate::{Entry, IndexId, KeyKind, KeyRange, Value, entry_prefix, record};

fn has_prefix(row: &Row, prefix: &[Value]) -> bool {
    row.values.iter().zip(prefix).all(|(a, b)| compare(a, b).is_eq())
}

fn within(value: &Value, lower: Bound<&Value>, upper: Bound<&Value>) -> bool {
    let admits = |bound, side| match bound {
        Unbounded => true,
        _ if matches!(value, Value::Null) => false,
        Included(limit) => compare(value, limit).is_eq() || compare(value, limit) == side,
        Excluded(limit) => compare(value, limit) == side,
    };
    admits(lower, std::cmp::Ordering::Greater) && admits(upper, std::cmp::Ordering::Less)
}

/// Returns the keys of the rows that `keep` accepts, sorted by comparing the rows' values and not their encoded bytes.
fn expected(table: &Table, keep: impl Fn(&Row) -> bool) -> Vec<Vec<u8>> {
    let mut rows: Vec<_> = table.rows.iter().filter(|row| keep(row)).collect();
    rows.sort_by(|a, b| compare_rows(&table.directions, a, b));
    rows.dedup();
    rows.into_iter().map(|row| table.key(row)).collect()
}

/// The table's keys, mixed with keys of the neighbouring indexes and of records.
fn store(table: &Table) -> BTreeSet<Vec<u8>> {
    let mut keys = BTreeSet::new();
    for row in &table.rows {
        let neighbours = [-1, 0, 1].map(|step| IndexId(table.index.0.wrapping_add_signed(step)));
        keys.extend(neighbours.map(|index| row.key(index, &table.directions)));
        let mut edge = Vec::new();
        record::write_edge(&mut edge, KeyKind::ReverseEdge, row.id.as_bytes(), u32::MAX, b"", b"");
        keys.insert(edge);
    }
    keys
}

fn scan(store: &BTreeSet<Vec<u8>>, range: &KeyRange) -> Vec<Vec<u8>> {
    store.range(range.start.clone()..range.end.clone()).cloned().collect()
}

fn prefix_range(table: &Table, prefix: &[Value]) -> KeyRange {
    KeyRange::new(table.index, &table.directions, prefix, Unbounded, Unbounded).unwrap()
}

proptest! {
    #![proptest_config(config(256))]

    #[test]
    fn byte_prefixes_match_as_value_prefixes_do(table in table(), pick: Index) {
        let store = store(&table);
        for len in 0..=table.directions.len() {
            let prefix = &pick.get(&table.rows).values[..len];
            let bytes = entry_prefix(table.index, &table.directions, prefix).unwrap();
            for row in &table.rows {
                prop_assert_eq!(table.key(row).starts_with(&bytes), has_prefix(row, prefix));
            }
            let rows = expected(&table, |row| has_prefix(row, prefix));
            prop_assert_eq!(scan(&store, &prefix_range(&table, prefix)), rows);
        }
    }

    #[test]
    fn bounds_select_by_value_and_never_null(table in table(), picks: [Index; 3]) {
        let store = store(&table);
        let [leading, low, high] = picks.map(|pick| &pick.get(&table.rows).values);
        for at in 0..table.directions.len() {
            let prefix = &leading[..at];
            for lower in bounds(&low[at]) {
                for upper in bounds(&high[at]) {
                    let range = KeyRange::new(table.index, &table.directions, prefix, lower, upper).unwrap();
                    let rows = expected(&table, |row| has_prefix(row, prefix) && within(&row.values[at], lower, upper));
                    prop_assert_eq!(scan(&store, &range), rows, "{:?} to {:?}", lower, upper);
                }
            }
        }
    }

    #[test]
    fn a_unique_prefix_finds_exactly_the_rows_with_equal_components(table in table(), pick: Index) {
        let row = pick.get(&table.rows);
        let key = table.key(row);
        let range = KeyRange::with_prefix(Entry::parse(&key).unwrap().unique_prefix);
        prop_assert_eq!(scan(&store(&table), &range), expected(&table, |other| has_prefix(other, &row.values)));
    }

    #[test]
    fn pages_joined_equal_the_whole_scan(table in table(), pick: Index, len: Index, size in 1usize..5, reverse: bool) {
        let store = store(&table);
        let prefix = &pick.get(&table.rows).values[..len.index(table.directions.len() + 1)];
        let whole = prefix_range(&table, prefix);
        let mut rows = expected(&table, |row| has_prefix(row, prefix));
        if reverse {
            rows.reverse();
        }
        let mut range = whole.clone();
        for page in rows.chunks(size) {
            let mut left = scan(&store, &range);
            if reverse {
                left.reverse();
            }
            left.truncate(size);
            prop_assert_eq!(&left, page);
            let last = page.last().unwrap();
            range = if reverse { whole.clone().before(last) } else { whole.clone().after(last) };
        }
        prop_assert!(scan(&store, &range).is_empty());
    }

    #[test]
    fn resuming_from_any_bytes_stays_inside_the_range(table in table(), picks: [Index; 3], tail in bytes()) {
        let keys = Vec::from_iter(store(&table));
        let range = prefix_range(&table, &picks[0].get(&table.rows).values[..1]);
        let stored = picks[1].get(&keys);
        for cursor in [stored.clone(), [&stored[..picks[2].index(stored.len() + 1)], &tail].concat()] {
            let after = range.clone().after(&cursor);
            let before = range.clone().before(&cursor);
            prop_assert!(after.start <= after.end && before.start <= before.end);
            for key in &keys {
                prop_assert_eq!(after.contains(key), range.contains(key) && *key > cursor);
                prop_assert_eq!(before.contains(key), range.contains(key) && *key < cursor);
            }
        }
    }

    #[test]
    fn indexes_neither_collide_nor_interleave(a in table(), b in table(), other in index_id()) {
        for index in [other, IndexId(a.index.0 ^ 1)].into_iter().filter(|index| *index != a.index) {
            let whole = prefix_range(&a, &[]);
            for table in [&a, &b] {
                for key in table.rows.iter().map(|row| row.key(index, &table.directions)) {
                    prop_assert!(!whole.contains(&key));
                    prop_assert_eq!(key.cmp(&a.key(&a.rows[0])), index.cmp(&a.index));
                }
            }
        }
    }
}
