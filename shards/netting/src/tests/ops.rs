//! Tests the behaviour of each operator except `flow`.

use itertools::Itertools;
use serde_json::{Value, json};

use super::fixtures::{NOTHING, groups, matched, net, row, rows, shares};

fn exact() -> Value {
    json!({"op": "exact"})
}

fn by_key(tol: Value) -> Value {
    json!({"op": "agg_net", "key": "key", "tol": tol})
}

#[test]
fn exact_pairs_lowest_ids_first() {
    assert_eq!(matched(exact(), &rows([5, 5, -7, -5, 5, 7, -5])), [[0, 3], [1, 6], [2, 5]]);
}

#[test]
fn the_least_amount_has_no_opposite() {
    assert_eq!(matched(exact(), &rows([i64::MIN, i64::MAX, i64::MIN, -i64::MAX])), [[1, 3]]);
}

#[test]
fn a_lot_of_zero_joins_no_group() {
    let ledger = rows([5, 0, -5]).map(|row| row.key("a"));
    assert_eq!(shares(by_key(json!(0)), &ledger), [vec![(0, 5), (2, -5)], vec![(1, 0)]]);
    assert_eq!(matched(json!({"op": "soak_all", "origin": "rest"}), &ledger), [[0], [2]]);
}

#[test]
fn a_bucket_of_one_sign_never_nets() {
    assert_eq!(matched(by_key(json!(100)), &rows([1, 2]).map(|row| row.key("a"))), NOTHING);
}

#[test]
fn relative_tolerance_is_of_the_smallest_leg_rounded_down() {
    let nets = |amounts, tol| !matched(by_key(tol), &rows::<3>(amounts).map(|row| row.key("a"))).is_empty();
    assert!(nets([2999, 90_000, -92_997], json!({"bps": 10, "floor": 1})));
    assert!(!nets([2999, 90_000, -92_996], json!({"bps": 10, "floor": 1})));
    assert!(nets([2999, 90_000, -92_996], json!({"bps": 10, "floor": 3})));
}

#[test]
fn sums_do_not_wrap() {
    assert_eq!(matched(by_key(json!(0)), &rows([i64::MAX, i64::MAX, 3, -1]).map(|row| row.key("a"))), NOTHING);
    let ledger = rows([i64::MAX, i64::MAX, 2, i64::MIN, i64::MIN]).map(|row| row.key("a"));
    assert_eq!(matched(by_key(json!(0)), &ledger), [[0, 1, 2, 3, 4]]);
}

#[test]
fn a_null_key_matches_nothing() {
    let ledger = [row(5), row(-5), row(6).key(" "), row(-6).key("")];
    assert_eq!(matched(by_key(json!(0)), &ledger), NOTHING);
    assert_eq!(matched(json!({"op": "partition", "by": "key", "inner": exact()}), &ledger), NOTHING);
}

#[test]
fn a_lone_reversal_is_not_distinct() {
    let ledger = [
        [row(5).side(1), row(-5).side(1)].map(|row| row.key("reversal")),
        [row(5).side(1), row(-5)].map(|row| row.key("null side")),
        [row(5).side(1), row(-5).side(0)].map(|row| row.key("reciprocal")),
    ];
    assert_eq!(matched(json!({"op": "agg_net", "key": "key", "distinct": "side"}), &ledger.concat()), [[4, 5]]);
}

#[test]
fn partitions_do_not_see_each_other() {
    let ledger = [row(5).key("a"), row(-5).key("b"), row(-5).key("a")];
    assert_eq!(matched(json!({"op": "partition", "by": {"col": "key"}, "inner": exact()}), &ledger), [[0, 2]]);
}

#[test]
fn a_null_predicate_is_false() {
    let ledger = [row(5).side(-2), row(-5), row(5).side(0), row(-5).side(1)];
    let branch = json!({"op": "branch", "pred": "side", "and_then": exact(), "or_else": exact()});
    assert_eq!(matched(branch, &ledger), [[0, 3], [1, 2]]);
}

#[test]
fn labels_nest_and_never_reach_a_residual() {
    let label = |tag, inner| json!({"op": "label", "tag": tag, "inner": inner});
    let steps = json!({"op": "seq", "steps": [label("inner", by_key(json!(0))), exact()]});
    let netted = net(label("outer", steps), &[row(5).key("a"), row(-5).key("a"), row(6), row(-6), row(7)]);
    let reasons = groups(&netted).into_iter().map(|group| group.reason).collect_vec();
    assert_eq!(reasons, [Some("outer: inner".into()), Some("outer".into()), None]);
}

#[test]
fn fixed_point_repeats_until_nothing_groups_or_max_is_reached() {
    let ledger = [row(5).key("a"), row(-4).key("a"), row(-1).key("a"), row(9).key("a"), row(-9)];
    let pass = json!({"op": "seq", "steps": [by_key(json!(0)), exact()]});
    assert_eq!(matched(json!({"op": "fixed_point", "inner": pass}), &ledger), [vec![0, 1, 2], vec![3, 4]]);
    assert_eq!(matched(json!({"op": "fixed_point", "inner": pass, "max": 1}), &ledger), [[3, 4]]);
}

#[test]
fn signal_takes_small_buckets_first_and_then_goes_by_bytes() {
    let signal = json!({"op": "signal", "signals": "memo"});
    let ties = [row(-5).memo("ZZZ1"), row(5).memo("ZZZ1 AAA1"), row(-5).memo("AAA1")];
    assert_eq!(matched(signal.clone(), &ties), [[1, 2]]);
    let sizes = [row(5).memo("AAA1 ZZZ1"), row(-5).memo("ZZZ1"), row(3).memo("AAA1"), row(-3).memo("AAA1")];
    assert_eq!(matched(signal, &sizes), [[0, 1], [2, 3]]);
    assert_eq!(matched(json!({"op": "signal", "signals": "memo", "cap": 2}), &sizes), [[0, 1]]);
}

#[test]
fn a_key_is_one_token() {
    let ledger = [row(-5).key("a b"), row(5).key("a"), row(5).key("a b")];
    assert_eq!(matched(json!({"op": "signal", "signals": "key"}), &ledger), [[0, 2]]);
}

#[test]
fn running_zero_walks_by_order_and_then_id() {
    let ledger = [row(-3).day(2), row(5).day(1), row(-2).day(2), row(4).day(2), row(-4).day(None), row(-4).day(9)];
    assert_eq!(matched(json!({"op": "running_zero", "order": "day"}), &ledger), [vec![0, 1, 2], vec![3, 5]]);
}

#[test]
fn a_leftover_is_carried_no_further_than_the_width() {
    let windowed = json!({"op": "windowed", "order": "day", "width": 3, "inner": exact()});
    assert_eq!(matched(windowed.clone(), &[row(5).day(0), row(-5).day(3)]), [[0, 1]]);
    assert_eq!(matched(windowed.clone(), &[row(5).day(0), row(-5).day(4)]), NOTHING);
    assert_eq!(matched(windowed.clone(), &[row(5).day(0), row(1).day(3), row(-5).day(5)]), [[0, 2]]);
    assert_eq!(matched(windowed, &[row(5).day(i64::MIN), row(-5).day(i64::MAX), row(-5).day(None)]), NOTHING);
}

#[test]
fn deep_nesting_is_not_exponential() {
    let ledger = (0..60).map(|day| row(day + 1).day(day)).chain([row(-1)]).collect_vec();
    let passes = (0..60).fold(exact(), |inner, _| json!({"op": "fixed_point", "inner": inner}));
    let windows = (1..=60)
        .fold(exact(), |inner, width| json!({"op": "windowed", "order": "day", "width": width, "inner": inner}));
    assert_eq!(matched(passes, &ledger), [[0, 60]]);
    assert_eq!(matched(windows, &ledger), [[0, 60]]);
}

fn in_local(inner: Value) -> Value {
    json!({"op": "pivot", "amount": "local", "inner": inner})
}

#[test]
fn pivot_matches_in_one_attribute_and_nets_in_the_primary() {
    let ledger = [row(110).local(100), row(-108).local(-100), row(7), row(-7)];
    assert_eq!(shares(in_local(exact()), &ledger), [vec![(0, 110), (1, -108)], vec![(2, 7)], vec![(3, -7)]]);
}

#[test]
fn what_rounding_leaves_goes_to_the_residual_or_else_the_last_group() {
    let flow = json!({"op": "flow", "day": "day", "tokens": "memo"});
    let ledger = [row(100).local(3).memo("INV1"), row(-30).local(-1).memo("INV1")];
    assert_eq!(shares(in_local(flow.clone()), &ledger), [vec![(0, 33), (1, -30)], vec![(0, 67)]]);

    let ledger = [ledger.as_slice(), &[row(-70).local(-2)]].concat();
    let first = json!({"op": "branch", "pred": "local", "and_then": flow, "or_else": exact()});
    let steps = json!({"op": "seq", "steps": [first, exact()]});
    assert_eq!(shares(in_local(steps), &ledger), [[(0, 33), (1, -30)], [(0, 67), (2, -70)]]);
}

#[test]
fn a_part_of_a_row_pivots_to_the_same_part() {
    let steps = json!({"op": "seq", "steps": [{"op": "flow", "day": "day", "tokens": "memo"}, in_local(exact())]});
    let ledger = [row(100).local(10).memo("INV1"), row(-60).memo("INV1"), row(-41).local(-4)];
    assert_eq!(shares(steps, &ledger), [[(0, 60), (1, -60)], [(0, 40), (2, -41)]]);
}

#[test]
fn small_is_within_either_bound() {
    let soak = json!({"op": "soak_small", "origin": "rounding", "max_abs": 2, "max_bps": 100});
    let steps = json!({"op": "seq", "steps": [{"op": "flow", "day": "day", "tokens": "memo"}, soak]});
    let ledger = [
        [row(1000).memo("INV1"), row(-990).memo("INV1")],
        [row(1000).memo("INV2"), row(-989).memo("INV2")],
        [row(-2), row(3)],
    ];
    let soaked = groups(&net(steps, &ledger.concat())).into_iter().filter(|group| group.origin == "rounding");
    assert_eq!(soaked.map(|group| group.shares).collect_vec(), [[(0, 10)], [(4, -2)]]);
}

#[test]
fn a_soak_groups_by_value_and_takes_a_null_alone() {
    let ledger = [row(1).key("a"), row(2), row(3).key("a"), row(4)];
    assert_eq!(
        matched(json!({"op": "soak_all", "origin": "rest", "by": "key"}), &ledger),
        [vec![0, 2], vec![1], vec![3]]
    );
}
