//! Runs the plans in `docs/examples/netting`. This crate has no SQL engine, so the test computes their derives in Rust.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray};
use itertools::Itertools;

use super::fixtures::{Group, groups};
use crate::{LedgerBuilder, NoWorkers, Plan, normalize_ref, pair_key, solve, tuple_key};

macro_rules! example {
    ($file:literal) => {
        include_str!(concat!("../../../../docs/examples/netting/", $file))
    };
}

fn matched(plan: &str) -> Vec<Vec<i64>> {
    let rows = example!("ledger.csv").lines().skip(1).map(|line| line.split(',').collect_vec()).collect_vec();
    let keys = |derive: fn(&[&str], &mut String)| {
        let key = |row: &Vec<&str>| {
            let mut key = String::new();
            derive(row, &mut key);
            key
        };
        Arc::new(StringArray::from_iter_values(rows.iter().map(key))) as ArrayRef
    };
    let amounts = rows.iter().map(|row| row[5].replace('.', "").parse().unwrap());
    let attributes = RecordBatch::try_from_iter([
        ("amount", Arc::new(Int64Array::from_iter_values(amounts)) as ArrayRef),
        ("side", Arc::new(rows.iter().map(|row| Some(row[0] > row[1])).collect::<BooleanArray>())),
        ("pair", keys(|row, key| pair_key(row[0], row[1], key))),
        ("balance", keys(|row, key| tuple_key(row[..4].iter().copied(), key))),
        ("document", keys(|row, key| _ = normalize_ref(row[7], key) || normalize_ref(row[6], key))),
    ])
    .unwrap();

    let plan = Plan::parse(plan).unwrap();
    let mut builder = LedgerBuilder::new(&plan, &attributes.schema()).unwrap();
    builder.push(&attributes).unwrap();
    let netted = solve(&plan, &builder.finish(), &NoWorkers, &|| false).unwrap();
    groups(&netted).iter().filter(|group| group.reason.is_some()).map(Group::ids).collect()
}

#[test]
fn each_example_gives_the_groups_that_the_manual_lists() {
    assert_eq!(matched(example!("reciprocity.json")), [[0, 1]]);
    assert_eq!(matched(example!("composite-key.json")), [vec![2, 3], vec![4, 5, 6]]);
    assert_eq!(matched(example!("shared-reference.json")), [[0, 1], [8, 9]]);
}
