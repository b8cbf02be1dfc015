//! Reading plans, and refusing them.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};

use super::fixtures::{plan_json, seeded};
use super::properties::any_root;
use crate::{CellSource, ColumnKind, Locator, MAX_PLAN_BYTES, Plan};

fn refusal(plan: &str) -> String {
    let error = Plan::parse(plan).unwrap_err();
    assert!(error.is_input());
    error.to_string()
}

/// Checks that plans are refused. Each case is two lines: some JSON, and the expected start of the error message.
fn check_refusals(cases: &str, plan: impl Fn(&str) -> String) {
    let lines: Vec<_> = cases.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    for case in lines.chunks(2) {
        let refusal = refusal(&plan(case[0]));
        assert!(refusal.starts_with(case[1]), "{}\n{refusal}", case[0]);
    }
}

#[test]
fn a_refused_operator_is_named_by_its_place() {
    let cases = r#"
        {"op": "seq", "steps": [{"op": "exact"}, {"op": "label", "tag": "t", "inner": {"op": "agg_net", "key": "kye"}}]}
        root.steps[1].inner.key: unknown lane "kye" (did you mean "key"?); expected one of: amount, local,
        {"op": "aggnet"}
        root.op: unknown op "aggnet" (did you mean "agg_net"?); expected one of: seq,
        {"op": "agg_net", "key": "key", "tolerance": 1}
        root.tolerance: unknown field "tolerance"; expected one of: op, key, tol, distinct
        {"op": "agg_net"}
        root: the field "key" is missing
        {"op": "agg_net", "key": "key", "key": "day"}
        root: the field "key" is given twice
        {"op": "exact", "tol": 0}
        root.tol: exact pairs equal magnitudes and takes no tol; to allow slack, use agg_net
        {"op": "agg_net", "key": "key", "tol": 0.05}
        root.tol: expected whole minor units
        {"op": "agg_net", "key": "key", "tol": {"bps": -1}}
        root.tol.bps: expected a whole number, 0 or more
        {"op": "agg_net", "key": "memo"}
        root.key: the lane "memo" is text
        {"op": "running_zero", "order": {"col": "key"}}
        root.order: the lane "key" is a key
        {"op": "flow", "day": "key"}
        root.day: the lane "key" is a key
        {"op": "signal", "signals": "day"}
        root.signals: the lane "day" holds numbers; expected a text or key lane
        {"op": "windowed", "order": "day", "width": 0, "inner": {"op": "exact"}}
        root.width: expected a whole number, 1 or more
        {"op": "soak_small", "origin": "dust"}
        root: nothing says what is small
        {"op": "soak_all", "origin": "residual"}
        root.origin: "residual" is the origin of open items
        {"op": "flow", "day": "day", "penalty": -1}
        root.penalty: expected a number from 0 to 1000000000000, found -1
        {"op": "flow", "day": "day", "cost": {"tiers": [{"when": ["amount_equals"], "base": 1}]}}
        root.cost.tiers[0].when[0]: unknown condition "amount_equals" (did you mean "amount_equal"?)
        {"op": "flow", "day": "day", "cost": {"tiers": [{"when": [], "base": 1, "amount_bps": 5}]}}
        root.cost.tiers[0].amount_bps: it loosens amount_equal
        {"op": "exact", "\u001b[2J": 1}
        root.\u{1b}[2J: unknown field "\u{1b}[2J"
        {"op": "exact",}
        the plan: it is not JSON: trailing comma at line 1
    "#;
    check_refusals(cases, |root| plan_json(&json!("ROOT")).to_string().replace("\"ROOT\"", root));
}

fn with_columns(columns: &str) -> String {
    format!(r#"{{"columns": [{columns}], "primary": "a", "root": {{"op": "exact"}}}}"#)
}

#[test]
fn a_refused_column_is_named_by_its_place() {
    let cases = r#"
        {"name": "a", "kind": "amount"}, {"name": "a", "kind": "key"}
        columns[1].name: the lane "a" is already defined at columns[0]
        {"name": "a", "kind": "money"}
        columns[0].kind: unknown kind "money"; expected one of: amount,
        {"name": "a", "knid": "amount"}
        columns[0].knid: unknown field "knid" (did you mean "kind"?)
        {"name": "a", "kind": "key", "scale": 2}
        columns[0].scale: unknown field "scale"
        {"name": "a", "kind": "amount", "scale": 19}
        columns[0].scale: expected a whole number from 0 to 18, found 19
        {"name": "a", "kind": "amount", "debit": "In"}
        columns[0]: the field "credit" is missing
        {"name": "a", "kind": "amount", "debit": "In", "credit": "Out", "ci": 1}
        columns[0]: debit and credit take the place of ci, header and sign
        {"name": "a", "kind": "amount", "sign": {"header": "DC", "negative": []}}
        columns[0].sign.negative: the list is empty
        {"name": "a", "kind": "text", "pattern": "("}
        columns[0].pattern: it is not a regular expression that can be used: unclosed group
        {"name": "a", "kind": "number"}
        primary: expected a column of kind amount, found "a"
    "#;
    check_refusals(cases, with_columns);
}

#[test]
fn a_column_is_found_by_position_else_header_else_name() {
    let plan = with_columns(
        r#"{"name": "b", "kind": "key", "ci": 3, "header": "B"},
           {"name": "c", "kind": "amount", "debit": "In", "credit": 4},
           {"name": "a", "kind": "amount", "scale": 3, "sign": {"header": "DC", "negative": ["CR"]}}"#,
    );
    let plan = Plan::parse(&plan).unwrap();
    let header = |text: &str| Locator::Header(text.into());
    let [b, c, a] = plan.columns() else { panic!() };
    assert_eq!(b.source, CellSource::Cell(Locator::Index(3)));
    assert_eq!(c.source, CellSource::DebitCredit { debit: header("In"), credit: Locator::Index(4) });
    assert_eq!(
        a.source,
        CellSource::Signed { magnitude: header("a"), sign: header("DC"), negative: vec!["CR".into()] }
    );
    assert!(matches!(c.kind, ColumnKind::Amount { scale: 2 }));
    assert_eq!((plan.primary(), plan.scale()), (2, 3));
}

#[test]
fn each_limit_is_met_exactly_and_named() {
    let wide = |steps| plan_json(&json!({"op": "seq", "steps": vec![json!({"op": "exact"}); steps]})).to_string();
    assert!(Plan::parse(&wide(1023)).is_ok());
    assert!(refusal(&wide(1024)).contains("limit of 1,024 operators"));

    let nest = |inner, _| json!({"op": "fixed_point", "inner": inner});
    let deep = |levels| plan_json(&(2..levels).fold(json!({"op": "exact"}), nest)).to_string();
    assert!(Plan::parse(&deep(64)).is_ok());
    assert!(refusal(&deep(65)).contains("limit of 64 levels"));
    assert!(refusal(&"[".repeat(100_000)).contains("limit of 64 levels"));
    assert!(refusal(&" ".repeat(MAX_PLAN_BYTES + 1)).contains("limit of 16 MiB"));
}

#[test]
fn the_canonical_form_ignores_spacing_and_the_order_of_keys() {
    let a = with_columns(r#"{"name": "a", "kind": "amount", "scale": 2}"#);
    let b = r#"{"root":{"op":"exact"},"primary":"\u0061","columns":[{"scale":2.0,"kind":"amount","name":"a"}]}"#;
    let canonical = r#"{"columns":[{"kind":"amount","name":"a","scale":2}],"primary":"a","root":{"op":"exact"}}"#;
    assert_eq!(Plan::parse(&a).unwrap().canonical(), canonical);
    assert_eq!(Plan::parse(b).unwrap().canonical(), canonical);
}

/// The JSON pointer of every value.
fn pointers(value: &Value, at: String, all: &mut Vec<String>) {
    match value {
        Value::Array(items) => items.iter().zip(0..).for_each(|(item, i)| pointers(item, format!("{at}/{i}"), all)),
        Value::Object(fields) => fields.iter().for_each(|(key, field)| pointers(field, format!("{at}/{key}"), all)),
        _ => {}
    }
    all.push(at);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn no_damage_to_a_plan_panics(
        root in any_root(),
        damage in any::<[(Index, Index); 2]>(),
        odd in select(vec![json!(null), json!(-1), json!(u64::MAX), json!(1e300), json!(""), json!([]), json!({})]),
    ) {
        let mut plan = plan_json(&root);
        for (round, (to, from)) in damage.into_iter().enumerate() {
            let mut all = Vec::new();
            pointers(&plan, String::new(), &mut all);
            let value = if round == 0 { &odd } else { plan.pointer(from.get::<String>(&all)).unwrap() }.clone();
            *plan.pointer_mut(to.get::<String>(&all)).unwrap() = value;
            prop_assert!(Plan::parse(&plan.to_string()).err().is_none_or(|error| error.is_input()));
        }
    }
}
