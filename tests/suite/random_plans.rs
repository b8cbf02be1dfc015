//! Runs random plans on random histories, and compares the results with the model. Set `SEEDS=100..200` to try other
//! seeds.

use backsight_proto::QueryRequest;
use itertools::Itertools;
use rand::prelude::*;
use serde_json::Value;

use crate::harness::{Calls, Matrix, WITHOUTS, request, seeds};
use crate::model::{History, answer, grow, random_plan};

#[track_caller]
fn assert_same_rows(found: &[Value], expected: &[Value], context: &str) {
    if let Some((at, pair)) =
        found.iter().zip_longest(expected).find_position(|pair| !pair.clone().both().is_some_and(|(a, b)| a == b))
    {
        let (found, expected) = pair.map_any(Value::to_string, Value::to_string).or("no row".into(), "no row".into());
        panic!("{context}\nrow {at} is   {found}\nand should be {expected}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_to_run_a_plan_gives_the_models_answer() {
    let (mut plans, mut empty) = (0, 0);
    for seed in seeds(0..2) {
        let matrix = Matrix::start().await;
        let mut history = History::default();
        let rng = &mut StdRng::seed_from_u64(seed);
        // Run queries between the commits, so that they hit caches that were filled at older snapshots.
        for round in 0..10 {
            grow(&mut history, &matrix, rng).await;
            if round == 7 {
                for writer in matrix.writers(0) {
                    writer.compact().await.unwrap();
                }
            }
            for _ in 0..2 * round {
                let plan = random_plan(&history, rng);
                let expected = answer(&history, &plan);
                for (way, rows) in matrix.ask(&request(&plan), plans).await {
                    let context = format!("seed {seed}, {way}\n{plan}");
                    assert_same_rows(
                        &rows.unwrap_or_else(|error| panic!("{context}\n{error}")).json(),
                        &expected,
                        &context,
                    );
                }
                (plans, empty) = (plans + 1, empty + usize::from(expected.is_empty()));
            }
        }
    }
    assert!(empty < plans / 3, "{empty} of {plans} plans have no rows, and so test little");
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_joined_are_the_whole_on_any_node_whatever_is_committed_or_compacted() {
    for seed in seeds(2..4) {
        let matrix = Matrix::start().await;
        let mut history = History::default();
        let rng = &mut StdRng::seed_from_u64(seed);
        for _ in 0..5 {
            grow(&mut history, &matrix, rng).await;
        }
        for _ in 0..40 {
            let mut plan = random_plan(&history, rng);
            let snapshot = plan["snapshot"].as_u64().unwrap();
            // Remove the snapshot from the plan, to test that the cursor alone keeps later pages from seeing later
            // commits.
            if snapshot == history.newest {
                plan.as_object_mut().unwrap().remove("snapshot");
            }
            let expected = answer(&history, &plan);
            let cluster = matrix.clusters.choose(rng).unwrap();
            let context = format!("seed {seed}, {:?}\n{plan}", cluster.shape);
            let mut joined = Vec::new();
            let mut cursor = None;
            loop {
                let size = rng.random_range(1..=expected.len() / 2 + 1);
                let without = WITHOUTS.choose(rng).copied();
                let page = QueryRequest { page_size: Some(size as u64), cursor, without, ..request(&plan) };
                let page = cluster.clients.choose(rng).unwrap().rows(page).await.expect(&context);
                assert_eq!(page.count(), size.min(expected.len() - joined.len()), "{context}");
                assert_eq!(page.snapshot, snapshot, "{context}");
                joined.extend(page.json());
                assert_eq!(page.cursor.is_some(), joined.len() < expected.len(), "{context}");
                cursor = page.cursor;
                match rng.random_range(0..16) {
                    _ if cursor.is_none() => break,
                    0 => grow(&mut history, &matrix, rng).await,
                    1 => drop(cluster.clients.choose(rng).unwrap().compact().await.unwrap()),
                    _ => {}
                }
            }
            assert_same_rows(&joined, &expected, &context);
        }
    }
}
