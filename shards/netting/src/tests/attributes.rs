//! Keys, tokens, and what the builder accepts.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Int64Array, RecordBatch, StringViewArray};
use arrow::datatypes::{DataType, Field, Schema};
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::json;

use super::fixtures::{Row, batch, ledger, net, plan, plan_json, row, seeded};
use crate::{LedgerBuilder, NettingError, NoWorkers, Plan, normalize_ref, pair_key, solve, tuple_key};

fn share_a_token(pattern: Option<&str>, a: &str, b: &str) -> bool {
    let mut plan = plan_json(&json!({"op": "signal", "signals": "memo"}));
    plan["columns"][4]["pattern"] = json!(pattern);
    let plan = Plan::parse(&plan.to_string()).unwrap();
    let ledger = ledger(&plan, &[row(5).memo(a), row(-5).memo(b)], 1);
    solve(&plan, &ledger, &NoWorkers, &|| false).unwrap().summary().matched.groups == 1
}

#[test]
fn a_token_has_four_characters_and_a_digit() {
    for (a, b) in [("see bill-77.3_b, thanks", "BILL773B"), ("a/1234/b", "1234 1234"), ("äöü1", "ÄÖÜ1")] {
        assert!(share_a_token(None, a, b), "{a}");
    }
    for (a, b) in [("a-1-2", "a12"), ("payment", "payment"), ("äö1", "äö1"), ("bill 7731", "bill7731")] {
        assert!(!share_a_token(None, a, b), "{a}");
    }
}

#[test]
fn a_pattern_replaces_the_whole_rule() {
    assert!(share_a_token(Some(r"#\d"), "re #1", "#12"));
    assert!(!share_a_token(Some("[a-zA-Z]*"), "x 1234", "X 1234"));
}

#[test]
fn a_reference_keeps_its_letters_and_digits() {
    let mut key = String::new();
    assert!(normalize_ref(" straße/07-b ", &mut key));
    assert!(!normalize_ref("-/-", &mut key));
    assert_eq!(key, "STRASSE07B");
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn keys_are_equal_only_if_their_parts_are(a in vec("[1:, ]{0,2}", 0..3), b in vec("[1:, ]{0,2}", 0..3)) {
        let key = |parts: &[String]| {
            let mut key = String::new();
            tuple_key(parts.iter().map(String::as_str), &mut key);
            key.trim().to_owned()
        };
        prop_assert_eq!(key(&a) == key(&b), a == b);
        if let [x, y] = &a[..] {
            let mut one = String::new();
            let mut other = String::new();
            pair_key(x, y, &mut one);
            pair_key(y, x, &mut other);
            prop_assert_eq!(one, other);
        }
    }
}

#[test]
fn a_derive_of_the_wrong_type_is_refused_at_its_place() {
    let plan = plan(&json!({"op": "seq", "steps": [{"op": "running_zero", "order": "side"}]}));
    let schema =
        Schema::new(vec![Field::new("amount", DataType::Int64, false), Field::new("side", DataType::Utf8, true)]);
    let error = LedgerBuilder::new(&plan, &schema).err().unwrap().to_string();
    assert!(error.starts_with("root.steps[0].order: the lane \"side\" is a key"), "{error}");
}

#[test]
fn only_the_attributes_in_use_are_needed() {
    let plan = plan(&json!({"op": "agg_net", "key": "key", "distinct": "side"}));
    assert_eq!(
        ["amount", "key", "side", "memo", "nothing"].map(|attribute| plan.uses(attribute)),
        [true, true, true, false, false]
    );
    let attributes: [(_, ArrayRef); 3] = [
        ("key", Arc::new(StringViewArray::from(vec!["a", " a "]))),
        ("side", Arc::new(Date32Array::from(vec![1, 2]))),
        ("amount", Arc::new(Int64Array::from(vec![5, -5]))),
    ];
    let batch = RecordBatch::try_from_iter(attributes).unwrap();
    let mut builder = LedgerBuilder::new(&plan, &batch.schema()).unwrap();
    builder.push(&batch).unwrap();
    assert_eq!(solve(&plan, &builder.finish(), &NoWorkers, &|| false).unwrap().summary().matched.rows, 2);
}

#[test]
fn attributes_that_do_not_fit_the_plan_are_an_error() {
    let exact = plan(&json!({"op": "exact"}));
    let keyed = plan(&json!({"op": "agg_net", "key": "key"}));
    let rows: [Row; 1] = [row(1)];
    let mut builder = LedgerBuilder::new(&keyed, &batch(&rows).schema()).unwrap();
    assert!(matches!(builder.push(&batch(&rows).project(&[0]).unwrap()), Err(NettingError::Malformed(_))));
    assert!(matches!(solve(&keyed, &ledger(&exact, &rows, 1), &NoWorkers, &|| false), Err(NettingError::Malformed(_))));
}

#[test]
fn keys_stay_apart_when_there_are_enough_for_hashes_to_collide() {
    let keys = 200_000;
    let rows: Vec<_> = [1, -1].iter().flat_map(|&sign| (0..keys).map(move |n| row(sign).key(&n.to_string()))).collect();
    assert_eq!(net(json!({"op": "agg_net", "key": "key"}), &rows).summary().matched.groups, keys);
}
