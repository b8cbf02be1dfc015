//! Tests the `flow` operator: its pricing rules, that it finds the optimum, and that it scales to large ledgers.

use std::sync::atomic::{AtomicUsize, Ordering};

use itertools::Itertools;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::{Value, json};

use super::fixtures::{NOTHING, Row, groups, ledger, matched, net, plan, row, rows, seeded, shares, try_net};
use super::reference::{least_cost, price};
use crate::{NettingError, NoWorkers, solve};

fn flow(more: Value) -> Value {
    let mut flow = json!({"op": "flow", "day": "day", "tokens": "memo"});
    flow.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    flow
}

fn cost(more: Value, rows: &[Row]) -> i128 {
    net(flow(more), rows).summary().flow_cost
}

#[test]
fn the_default_tiers_price_token_and_amount() {
    assert_eq!(cost(json!({}), &[row(10).memo("INV1"), row(-10).memo("INV1").day(200)]), 10 * 1900);
    assert_eq!(cost(json!({}), &[row(10).memo("INV1"), row(-9).memo("INV1").day(1)]), 9 * 2002 + 1_000_000);
    assert_eq!(cost(json!({}), &[row(10), row(-10).day(92)]), 10 * 6340);
    assert_eq!(cost(json!({"window": 100}), &[row(10), row(-10).day(93)]), 20 * 1_000_000);
}

#[test]
fn one_payment_may_settle_several_invoices_in_part() {
    let ledger = [row(60).memo("INV1"), row(70).memo("INV2").day(-9), row(-100).memo("INV1 INV2")];
    assert_eq!(shares(flow(json!({})), &ledger), [vec![(0, 60), (1, 40), (2, -100)], vec![(1, 30)]]);
}

#[test]
fn a_token_over_the_cap_does_not_count() {
    let ledger = rows([5, -3, -1]).map(|row| row.memo("INV1"));
    assert_eq!(matched(flow(json!({"cap": 3})), &ledger), [[0, 1, 2]]);
    assert_eq!(matched(flow(json!({"cap": 2})), &ledger), NOTHING);
}

#[test]
fn a_pair_that_saves_nothing_stays_open() {
    assert_eq!(matched(flow(json!({"penalty": 2.25})), &rows([5, -5])), NOTHING);
    assert_eq!(matched(flow(json!({"penalty": 2.251})), &rows([5, -5])), [[0, 1]]);
}

#[test]
fn a_lot_with_no_day_stays_open_and_pays_the_penalty() {
    assert_eq!(cost(json!({}), &[row(5).memo("INV1"), row(-5).memo("INV1").day(None)]), 10 * 1_000_000);
}

#[test]
fn a_cost_past_128_bits_is_refused() {
    let error = try_net(&flow(json!({"penalty": 1e12})), &vec![row(i64::MAX); 20_000]).unwrap_err();
    assert!(error.is_input() && error.to_string().contains("128 bits"), "{error}");
}

/// The ledgers here have up to 400 million sender-receiver pairs, far too many to give each pair an arc.
#[test]
fn crowds_are_not_quadratic() {
    let crowd = |of: &dyn Fn(i64) -> Row| (0..40_000).map(of).collect_vec();
    let sign = |i: i64| 1 - i % 2 * 2;
    let all_pair_off = |more: Value, ledger: &[Row]| {
        let summary = net(flow(more), ledger).summary().clone();
        assert_eq!((summary.matched.groups, summary.open.rows), (20_000, 0));
    };
    all_pair_off(json!({}), &crowd(&|i| row(500 * sign(i))));
    all_pair_off(json!({}), &crowd(&|i| row(500 * sign(i)).day(i / 2 % 365)));
    all_pair_off(json!({"cap": 40_000}), &crowd(&|i| row(500 * sign(i)).memo("RUN1")));
    let dearer_if_shared = json!([{"when": ["token_shared"], "base": 9}, {"when": [], "base": 1}]);
    let twins = crowd(&|i| row(500 * sign(i)).memo(&format!("INV{}", i / 2)));
    assert_eq!(cost(json!({"cost": {"tiers": dearer_if_shared}}), &twins[..10_000]), 5000 * 500 * 1000);

    let near = json!([{"when": ["amount_equal"], "amount_bps": 100, "base": 1}]);
    let netted = net(flow(json!({"cost": {"tiers": near}})), &crowd(&|i| row((10_000_000 + i / 2) * sign(i))));
    assert_eq!(netted.summary().open.rows, 0);
}

#[test]
fn tiers_that_force_a_huge_graph_are_refused_by_name() {
    let tiers = json!([{"when": ["token_shared"], "base": 9}, {"when": [], "base": 1}]);
    let ledger = (0..40_000).map(|i| row(1 - i % 2 * 2).memo("RUN1")).collect_vec();
    let error = try_net(&flow(json!({"cap": 40_000, "cost": {"tiers": tiers}})), &ledger).unwrap_err().to_string();
    assert!(error.starts_with("root: this flow needs more than the limit of 268435456 pairs"), "{error}");
}

#[test]
fn flow_can_be_cancelled_at_any_point() {
    let plan = plan(&flow(json!({})));
    let ledger = ledger(&plan, &(0..2000).map(|i| row(5 - i % 2 * 10).day(i % 97)).collect_vec(), 2000);
    let polls = AtomicUsize::new(0);
    let run = |most| solve(&plan, &ledger, &NoWorkers, &|| polls.fetch_add(1, Ordering::Relaxed) >= most);
    run(usize::MAX).unwrap();
    let all = polls.swap(0, Ordering::Relaxed);
    assert!(all > 100);
    for most in [0, 2, all / 2, all - 1] {
        assert!(matches!(run(most), Err(NettingError::Cancelled)));
        assert_eq!(polls.swap(0, Ordering::Relaxed), most + 1);
    }
}

pub fn any_flow() -> impl Strategy<Value = Value> {
    let when = subsequence(vec!["token_shared", "amount_equal"], 0..=2);
    let bps = select(vec![0, 0, 100, 500, 20_000]);
    let tier = (when, bps, 0..8, select(vec![0.0, 0.002, 0.3]), option::of(0..25)).prop_map(
        |(when, bps, base, slope, max_day)| {
            let bps = when.contains(&"amount_equal").then_some(bps);
            json!({"when": when, "amount_bps": bps, "base": base, "day_slope": slope, "max_day": max_day})
        },
    );
    (vec(tier, 1..5), select(vec![0, 3, 10, 92]), select(vec![0.0, 2.5, 4.0, 1000.0]), select(vec![3, 20, 256]))
        .prop_map(|(tiers, window, penalty, cap)| {
            flow(json!({"window": window, "penalty": penalty, "cap": cap, "cost": {"tiers": tiers}}))
        })
}

/// Generates ledgers in which so many rows have similar amounts, days or tokens that the solver routes their arcs
/// through shared intermediate nodes (hubs).
fn crowded() -> impl Strategy<Value = Vec<Row>> {
    let spreads = (select(vec![1i64, 3, 40]), select(vec![1i64, 4, 30]), select(vec![2, 30]));
    spreads.prop_flat_map(|(amounts, days, tokens)| {
        let memo = vec(0..tokens, 0..3).prop_map(|tokens| tokens.iter().map(|token| format!("REF{token}")).join(" "));
        let lot = (any::<bool>(), 100..100 + amounts, option::weighted(0.97, 0..days), memo);
        vec(lot.prop_map(|(up, size, day, memo)| row(if up { size } else { -size }).day(day).memo(&memo)), 0..90)
    })
}

fn extreme() -> impl Strategy<Value = Vec<Row>> {
    let amount = select(vec![i64::MIN, -i64::MAX, -1, 1, i64::MAX - 1, i64::MAX]);
    let day = select(vec![i64::MIN, i64::MIN + 1, 0, i64::MAX - 1, i64::MAX]);
    vec((amount, day, select(vec!["", "REF1"])).prop_map(|(amount, day, memo)| row(amount).day(day).memo(memo)), 0..50)
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn the_cost_is_that_of_pricing_every_pair(flow in any_flow(), rows in prop_oneof![4 => crowded(), 1 => extreme()]) {
        let netted = try_net(&flow, &rows).unwrap();
        prop_assert_eq!(netted.summary().flow_cost, least_cost(&flow, &rows));
        for group in groups(&netted).iter().filter(|group| group.origin == "flow") {
            prop_assert_eq!(group.shares.iter().map(|share| i128::from(share.1)).sum::<i128>(), 0);
            let members = || group.shares.iter().map(|share| &rows[share.0 as usize]);
            let may_pair = |a: &Row, b: &Row| {
                a.amount > 0 && b.amount < 0 && price(&flow, &rows, a, b).is_some()
            };
            prop_assert!(members().all(|a| members().any(|b| may_pair(a, b) || may_pair(b, a))));
        }
    }
}
