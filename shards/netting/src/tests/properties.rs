//! Property tests: invariants that must hold for random plans built from all the operators.

use itertools::Itertools;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::fixtures::{Remote, Row, groups, ledger, plan, row, seeded, try_net};
use super::flow::any_flow;
use crate::{NettingError, NoWorkers, Workers, solve};

pub fn any_root() -> impl Strategy<Value = Value> {
    let tol = || select(vec![json!(0), json!(2), json!({"bps": 500, "floor": 1}), json!({"bps": u64::MAX})]);
    let key = || select(vec!["key", "side", "day"]);
    let leaf = prop_oneof![
        Just(json!({"op": "exact"})),
        (key(), tol(), option::of(key()))
            .prop_map(|(key, tol, distinct)| json!({"op": "agg_net", "key": key, "tol": tol, "distinct": distinct})),
        (select(vec!["memo", "key"]), tol())
            .prop_map(|(attribute, tol)| json!({"op": "signal", "signals": attribute, "tol": tol})),
        tol().prop_map(|tol| json!({"op": "running_zero", "order": "day", "tol": tol})),
        any_flow(),
        any_flow(),
        option::of(key())
            .prop_map(|by| json!({"op": "soak_small", "origin": "small", "by": by, "max_abs": 2, "max_bps": 5000})),
        option::weighted(0.2, key()).prop_map(|by| json!({"op": "soak_all", "origin": "rest", "by": by})),
    ];
    leaf.prop_recursive(5, 24, 3, move |node| {
        prop_oneof![
            2 => vec(node.clone(), 0..4).prop_map(|steps| json!({"op": "seq", "steps": steps})),
            2 => (key(), node.clone()).prop_map(|(by, inner)| json!({"op": "partition", "by": by, "inner": inner})),
            1 => (key(), node.clone(), node.clone())
                .prop_map(|(pred, a, b)| json!({"op": "branch", "pred": pred, "and_then": a, "or_else": b})),
            1 => node.clone().prop_map(|inner| json!({"op": "fixed_point", "inner": inner})),
            1 => node.clone().prop_map(|inner| json!({"op": "label", "tag": "why", "inner": inner})),
            1 => (select(vec![1, 3, u64::MAX]), node.clone())
                .prop_map(|(width, inner)| json!({"op": "windowed", "order": "day", "width": width, "inner": inner})),
            2 => (select(vec!["local", "amount", "side"]), node)
                .prop_map(|(attribute, inner)| json!({"op": "pivot", "amount": attribute, "inner": inner})),
        ]
    })
}

fn any_rows() -> impl Strategy<Value = Vec<Row>> {
    let wide =
        || prop_oneof![6 => -9..10i64, 1 => i64::MIN..i64::MIN + 3, 1 => i64::MAX - 2..=i64::MAX, 1 => any::<i64>()];
    let words = |words: Vec<&'static str>| option::weighted(0.9, select(words).prop_map(String::from));
    let attributes = (
        (wide(), wide()),
        (option::weighted(0.9, wide()), option::of(-1..3i64)),
        (words(vec!["a", "b", "c"]), words(vec!["REF1", "REF2 REF1", "REF3 REF2"])),
    );
    vec(
        attributes.prop_map(|((amount, local), (day, side), (key, memo))| Row { amount, local, day, key, side, memo }),
        0..40,
    )
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn every_row_is_conserved_and_in_order(root in any_root(), rows in any_rows()) {
        let netted = match try_net(&root, &rows) {
            Err(NettingError::Refused(why)) if why.contains("does not fit in 64 bits") => return Ok(()),
            netted => netted.unwrap(),
        };
        let groups = groups(&netted);
        let mut sums = vec![None; rows.len()];
        for &(id, amount) in groups.iter().flat_map(|group| &group.shares) {
            *sums[id as usize].get_or_insert(0) += i128::from(amount);
        }
        prop_assert_eq!(sums, rows.iter().map(|row| Some(row.amount.into())).collect_vec());
        prop_assert!(groups.iter().all(|group| group.ids().is_sorted_by(|a, b| a < b)));
        prop_assert!(groups.iter().map(|group| (group.origin == "residual", group.ids())).is_sorted());

        let summary = netted.summary();
        let value = rows.iter().map(|row| i128::from(row.amount).abs()).sum::<i128>();
        prop_assert_eq!(summary.matched.value + summary.written_off.value + summary.open.value, value);
        prop_assert_eq!(summary.total.rows, rows.len() as u64);
    }

    #[test]
    fn workers_and_batches_do_not_change_the_result(root in any_root(), rows in any_rows(), count in 2..5usize) {
        let plan = plan(&root);
        let result = |workers: &dyn Workers, batch_rows| {
            let netted = solve(&plan, &ledger(&plan, &rows, batch_rows), workers, &|| false);
            netted.map(|netted| (groups(&netted), netted.summary().clone())).map_err(|error| error.to_string())
        };
        prop_assert_eq!(result(&NoWorkers, 100), result(&Remote::new(&plan, count), 3));
    }
}

#[test]
fn threads_do_not_change_the_result() {
    let mut rng = StdRng::seed_from_u64(7);
    let lot = |_| {
        let lot = row(rng.random_range(-900..900)).day(rng.random_range(0..300));
        lot.key(&rng.random_range(0..50).to_string()).memo(&format!("REF{}", rng.random_range(0..9000)))
    };
    let rows = (0..20_000).map(lot).collect_vec();
    let steps = json!([{"op": "partition", "by": "key", "inner": {"op": "exact"}}, {"op": "flow", "day": "day", "tokens": "memo"}]);
    let on = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| groups(&try_net(&json!({"op": "seq", "steps": steps}), &rows).unwrap()))
    };
    assert!(on(1) == on(4));
}
