//! Canonical JSON.

use proptest::prelude::*;
use serde_json::Value;

use super::files::{assert_refused, seeded};
use crate::canonical_json;

#[test]
fn keys_sort_by_their_bytes_at_every_level() {
    let text = r#" {"😀": 1, "\uffee": [ {"b": 1, "B": null} ], "a\"": 2, "a#": {}, "\u0061": []} "#;
    let expected = "{\"a\":[],\"a\\\"\":2,\"a#\":{},\"\u{ffee}\":[{\"B\":null,\"b\":1}],\"😀\":1}";
    assert_eq!(canonical_json(text).unwrap(), expected);
}

#[test]
fn numbers_keep_their_digits_and_exponents_have_one_spelling() {
    let text = "[9007199254740993, 0.10000000000000000000001, 1.50, -0.0, 1E+05, 5e-0324, 1e999, 2e-0]";
    assert_eq!(
        canonical_json(text).unwrap(),
        "[9007199254740993,0.10000000000000000000001,1.50,-0.0,1e5,5e-324,1e999,2e0]"
    );
}

#[test]
fn strings_have_one_escaping() {
    assert_eq!(canonical_json(r#""\/\u00e9\ud83d\ude00\u000A\u001F\u0000""#).unwrap(), r#""/é😀\n\u001f\u0000""#);
}

#[test]
fn repeated_key_is_refused_however_it_is_escaped() {
    assert_refused(canonical_json(r#"[{"a":1,"\u0061":1}]"#), r#"the key "a" appears twice"#);
}

#[test]
fn half_a_surrogate_pair_is_refused() {
    assert_refused(canonical_json(r#""\ud83d""#), "surrogate");
}

#[test]
fn nesting_is_bounded() {
    let nested = |levels| "[".repeat(levels) + &"]".repeat(levels);
    assert!(canonical_json(&nested(64)).is_ok());
    assert_refused(canonical_json(&nested(65)), "64 levels");
    assert_refused(canonical_json(&nested(20_000)), "64 levels");
}

#[test]
fn invalid_json_is_refused() {
    for text in ["", "01", "1.", "-", "+1", "NaN", "nul", "\"", "\"a\"b\"", "\"\n\"", "[1,]", "{} {}", "1 2", "\u{a0}1"]
    {
        assert_refused(canonical_json(text), "invalid JSON");
    }
}

fn values() -> impl Strategy<Value = Value> {
    let text = || "[a-c\"\\\\\\x00-\\x1f\\x7fé😀]{0,4}";
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        text().prop_map(Value::from)
    ];
    leaf.prop_recursive(4, 32, 5, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::btree_map(text(), inner, 0..5).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn canonical_text_agrees_with_a_sorted_compact_tree(value in values()) {
        prop_assert_eq!(canonical_json(&format!("{value:#}")).unwrap(), value.to_string());
    }

    #[test]
    fn whatever_is_accepted_is_valid_and_a_fixed_point(text in r#"([\[\]{},: ]|"a"|"|\\|-|0|1|e|\.|null){0,8}"#) {
        if let Ok(canonical) = canonical_json(&text) {
            prop_assert!(serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok());
            prop_assert_eq!(canonical_json(&canonical).unwrap(), canonical);
        }
    }
}
