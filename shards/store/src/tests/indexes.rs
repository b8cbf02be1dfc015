//! Indexes: uniqueness, values that do not fit, creating and dropping.

use std::ops::Bound::Unbounded;

use futures::future::join_all;
use itertools::Itertools;
use rand::prelude::*;

use super::model::{Model, delete, load, put, read_columns};
use super::{TINY, World};
use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_load_is_refused_exactly_when_one_of_its_snapshots_would_hold_a_duplicate() {
    let (_world, store) = World::new(3, TINY).await;
    let rng = &mut StdRng::seed_from_u64(5);
    store.committer().create_index("by_v", "1", "v:int desc", true).await.unwrap();
    let mut model = Model { commits: vec![<_>::default()] };
    let mut refused = 0;
    for _ in 0..120 {
        let change = |rng: &mut StdRng| {
            let id = format!("n{}", rng.random_range(0..6));
            if rng.random_bool(0.3) { delete(&id) } else { put(&id, rng.random_range(0..8)) }
        };
        let commits = (0..rng.random_range(1..4)).map(|_| vec![change(rng), change(rng)]).collect_vec();
        let mut after = model.clone();
        after.load(&commits, false);
        let is_unique = (model.commits.len()..=after.commits.len())
            .all(|at| after.visible(at).values().map(|(.., v)| v).all_unique());
        match load(&store, &commits, false).await {
            Ok(_) if is_unique => model = after,
            Err(StoreError::Exists(_)) if !is_unique => refused += 1,
            outcome => panic!("{commits:?} gave {outcome:?}"),
        }
        store.upkeep().maintain().await.unwrap();
    }
    assert!((20..100).contains(&refused), "{refused}");
    model.assert_matches(&store, Accelerations::default()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_of_many_racing_for_a_value_wins() {
    let (world, first) = World::new(4, TINY).await;
    first.committer().create_index("once", "1", "v:int", true).await.unwrap();
    let nodes = [first, world.open().await];
    for v in 0..10 {
        // Some cases have enough rows to need segment files. A load that loses the race for a slot detects conflicts
        // differently when it has such files, so this tests both ways.
        let rows = |n: i64| {
            (0..1 + n % 2 * 30)
                .map(|row| put(&format!("{v}-{n}-{row}"), v + 1000 * row * (n + 1) + 1_000_000 * row))
                .collect_vec()
        };
        let rivals = (0..6).map(|n| [rows(n)]).collect_vec();
        let outcomes = join_all((0..6).map(|n| load(&nodes[n / 3], &rivals[n], false))).await;
        assert_eq!(
            outcomes.iter().filter(|outcome| matches!(outcome, Err(StoreError::Exists(_)))).count(),
            5,
            "{outcomes:?}"
        );
        assert_eq!(outcomes.iter().flatten().collect_vec(), [&Logseq(2 + v as u64)]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn refusals_name_the_artifacts_and_leave_nothing_behind() {
    let (world, store) = World::new(2, TINY).await;
    load(&store, &[vec![put("a", 1), put("b", 1), put("c", -1)], vec![put("a", 2)]], false).await.unwrap();
    let misfit = store.committer().create_index("unsigned", "1", "v:uint", false).await.unwrap_err().to_string();
    assert!(
        misfit.starts_with("artifact `c` does not fit index `unsigned`: `v` takes") && misfit.ends_with("-1"),
        "{misfit}"
    );
    // The duplicate existed only at snapshot 1, so it does not prevent a unique index.
    assert_eq!(store.committer().create_index("once", "1", "v:int", true).await.unwrap(), Logseq(3));
    assert!(matches!(store.committer().create_index("once", "2", "w:int", false).await, Err(StoreError::Exists(_))));

    store.components.log.wait_for_checkpoint().await;
    let files = world.objects.paths("").await;
    let clash = load(&store, &[(2..99).map(|v| put(&format!("n{v}"), v)).collect()], false).await.unwrap_err();
    assert_eq!(clash.to_string(), "artifacts `a` and `n2` would both have v = 2, and index `once` is unique");
    assert_eq!(world.objects.paths("").await, files);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_index_serves_its_old_snapshots_and_still_knows_what_was_deleted_since() {
    let (_world, store) = World::new(2, TINY).await;
    store.committer().create_index("by_v", "1", "v:int", true).await.unwrap();
    load(&store, &[vec![put("a", 1), put("b", 2)]], false).await.unwrap();
    store.committer().drop_index("by_v").await.unwrap();
    load(&store, &[vec![delete("a"), put("c", 2)]], false).await.unwrap();
    assert!(matches!(store.committer().drop_index("by_v").await, Err(StoreError::NotFound(_))));
    store.committer().create_index("by_v", "1", "v:text", false).await.unwrap();

    let reader = Reader::new(store.latest().await.unwrap(), Accelerations::default());
    let [old, new] = [2, 5].map(|at| reader.snapshot().index("by_v", Logseq(at)).unwrap());
    assert!(old.id < new.id && reader.snapshot().index("by_v", Logseq(4)).is_err());
    let access = Access::Range { keys: old.range(&[], Unbounded, Unbounded).unwrap(), descending: false };
    let filter = Filter { visible_at: Some(Logseq(2)), ..Filter::default() };
    let lines = read_columns(&reader, &[Family::Index(old.id)], access, &filter, &[Column::ArtifactId, Column::Until]);
    assert_eq!(lines.unwrap(), ["a|4".to_owned(), format!("b|{}", Logseq::NEVER)]);
}
