//! Checks the two minimum-cost flow algorithms, simplex and cost scaling, against each other.

use itertools::Itertools;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::fixtures::seeded;
use crate::cancel::Cancel;
use crate::flow::problem::{Arc, Flows, Problem};
use crate::flow::scaling;
use crate::flow::simplex::Simplex;

const GO_ON: Cancel = Cancel(&|| false);

/// The cost of a flow, which must be feasible.
fn cost(problem: Problem, flows: &Flows) -> i128 {
    let mut left = problem.supplies.iter().map(|&supply| i128::from(supply)).collect_vec();
    for &(arc, units) in flows {
        left[arc.from as usize] -= units;
        left[arc.to as usize] += units;
    }
    assert!(
        left.iter().zip(problem.supplies).all(|(left, &supply)| *left == 0 || left.signum() == supply.signum().into())
    );
    let sent: i128 = flows.iter().map(|(arc, units)| i128::from(arc.price) * units).sum();
    sent + left.iter().map(|left| left.abs()).sum::<i128>() * i128::from(problem.penalty)
}

/// Generates a network whose nodes are receivers, then hubs, then senders. Each hub and each sender has arcs to some of
/// the receivers and hubs that precede it.
fn any_network() -> impl Strategy<Value = (Vec<i64>, Vec<Arc>)> {
    let links = || vec((any::<Index>(), 0..3000i64), 1..5);
    (vec(-50..0i64, 1..30), vec(links(), 0..15), vec((1..50i64, links()), 1..30)).prop_map(
        |(demands, hubs, senders)| {
            let targets = demands.len() + hubs.len();
            let mut supplies = demands;
            let mut arcs = Vec::new();
            for (supply, links) in hubs.into_iter().map(|links| (0, links)).chain(senders) {
                let from = supplies.len();
                let arc =
                    |(to, price): (Index, _)| Arc { from: from as u32, to: to.index(from.min(targets)) as u32, price };
                arcs.extend(links.into_iter().map(arc));
                supplies.push(supply);
            }
            (supplies, arcs)
        },
    )
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn scaling_finds_the_cost_that_an_interrupted_simplex_does(
        (supplies, arcs) in any_network(),
        penalty in select(vec![0, 1000, 1_000_000, 1_000_000_000_000_000]),
    ) {
        let problem = Problem { supplies: &supplies, arcs: &arcs, penalty };
        let least = cost(problem, &scaling::solve(problem, GO_ON).unwrap().unwrap());
        for mut simplex in [Simplex::new(problem), Simplex::by_neighbourhood(problem)] {
            simplex.improve(100, GO_ON).unwrap();
            prop_assert!(simplex.improve(usize::MAX, GO_ON).unwrap());
            prop_assert_eq!(cost(problem, &simplex.flows()), least);
        }
    }
}

#[test]
fn scaling_declines_what_would_overflow() {
    let arcs = [Arc { from: 0, to: 1, price: 1 }];
    for (supplies, penalty) in [([i64::MAX, -1], 9), ([1, i64::MIN], 9), ([1, -1], 1 << 60)] {
        assert!(scaling::solve(Problem { supplies: &supplies, arcs: &arcs, penalty }, GO_ON).unwrap().is_none());
    }
}
