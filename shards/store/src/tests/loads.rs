//! Commits: races, groups, types, times and limits.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use itertools::Itertools;
use rand::prelude::*;

use super::model::{Model, delete, edge, load, put, random_commits};
use super::{TINY, World};
use crate::*;

pub fn artifact<'a>(id: &'a str, of_type: &'a str) -> Record<'a> {
    let identity = Identity::Artifact { id };
    let type_ref = TypeRef::parse(of_type).unwrap();
    Record { identity, type_ref, delete: false, attrs: "", content: None }
}

async fn log(store: &Store) -> Vec<Commit> {
    store.commits(None).await.unwrap().try_concat().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_writers_on_several_nodes_give_some_serial_history() {
    for seed in 0..4 {
        let (world, first) = World::new(3, TINY).await;
        let rng = &mut StdRng::seed_from_u64(seed);
        *world.objects.put_delay.lock() = Duration::from_millis(1);
        let nodes = [first, world.open().await, world.open().await];
        let loads = (0..12).map(|at| (random_commits(rng, 1 + at % 2), at % 3 == 0)).collect_vec();
        let writes = loads
            .iter()
            .zip(nodes.iter().cycle().skip(seed as usize))
            .map(|((commits, cascade), node)| load(node, commits, *cascade));
        let index = nodes[0].committer().create_index("by_v", "1", "v:int desc", false);
        let (logseqs, index, _) = tokio::join!(join_all(writes), index, nodes[1].upkeep().compact(Grace::default()));

        let no_rows = (vec![vec![]], false);
        let landed =
            logseqs.into_iter().zip(&loads).chain([(index, &no_rows)]).map(|(logseq, load)| (logseq.unwrap(), load));
        let mut model = Model::default();
        for (logseq, (commits, cascade)) in landed.sorted_by_key(|(logseq, _)| *logseq) {
            model.load(commits, *cascade);
            assert_eq!(logseq.0, model.commits.len() as u64);
        }
        model.assert_matches(&nodes[2], Accelerations::default()).await;
        let written =
            log(&nodes[1]).await.iter().map(|commit| commit.artifacts + commit.edges + commit.tombstones).collect_vec();
        assert_eq!(written, model.commits.iter().map(|commit| commit.len() as u64).collect_vec());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_writes_share_a_slot() {
    let (world, store) = World::new(2, Sizes::default()).await;
    let turn = store.committer().queue.turn().await;
    let commits = (0..32).map(|n| [vec![put(&format!("a{n}"), n)]]).collect_vec();
    let writes = join_all(commits.iter().map(|commit| load(&store, commit, false)));
    let release = async {
        while store.committer().queue.len() < 32 {
            tokio::task::yield_now().await;
        }
        drop(turn);
    };
    let logseqs = tokio::join!(writes, release).0.into_iter().map(|logseq| logseq.unwrap().0).sorted();
    assert!(logseqs.eq(1..=32));
    assert_eq!(world.objects.paths("").await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_loses_a_race_rewrites_only_what_the_winner_changed() {
    for (rival, rewrites) in [(put("other", 999), false), (put("a7", 999), true)] {
        let (world, store) = World::new(1, Sizes { segment_rows: 1000, segment_bytes: 1 << 20, ..TINY }).await;
        store.committer().create_index("by_v", "1", "v:int desc", true).await.unwrap();
        let turn = store.committer().queue.turn().await;
        let commit = [(0..50).map(|n| put(&format!("a{n}"), n)).collect_vec()];
        let overtake = async {
            while store.committer().queue.len() == 0 {
                tokio::task::yield_now().await;
            }
            load(&world.open().await, &[vec![rival.clone()]], false).await.unwrap();
            let prepared = world.objects.paths("segments").await;
            drop(turn);
            prepared
        };
        let (logseq, prepared) = tokio::join!(load(&store, &commit, false), overtake);
        assert_eq!(logseq.unwrap(), Logseq(3));
        let kept = world.objects.paths("segments").await;
        assert_eq!((kept.len(), kept[0] == prepared[0], kept[1] != prepared[1]), (2, true, rewrites));

        let mut model = Model::default();
        model.load(&[vec![], vec![rival], commit[0].clone()], false);
        model.assert_matches(&store, Accelerations::default()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cascade_deletes_each_edge_once_and_spares_one_put_beside_it() {
    let (_world, store) = World::new(4, TINY).await;
    let commits = [
        vec![edge("a", "b"), edge("b", "a"), edge("a", "a"), edge("b", "c"), edge("c", "d")],
        vec![delete("a"), edge("b", "a")],
        vec![delete("b")],
    ];
    load(&store, &commits, true).await.unwrap();
    assert_eq!(log(&store).await.iter().map(|commit| commit.tombstones).collect_vec(), [0, 3, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn new_names_take_unused_tags_in_byte_order_commit_by_commit() {
    let (_world, store) = World::new(2, TINY).await;
    let mut load = store.committer().begin_load("", false).unwrap();
    for commit in [&["zeta", "1000001", "Zeta", "beta"][..], &["alpha", "zeta", "1000004"], &["1000006"]] {
        commit.iter().for_each(|of_type| load.push(artifact(of_type, of_type)).unwrap());
        load.end_commit();
    }
    load.commit().await.unwrap();
    store.committer().create_index("later", "omega", "v:int", false).await.unwrap();
    let snapshot = store.latest().await.unwrap();
    let tags = ["Zeta", "beta", "zeta", "alpha", "omega"]
        .map(|name| snapshot.tag_of(name, Logseq::NEVER).unwrap().0 - 1_000_000);
    assert_eq!(tags, [0, 2, 3, 5, 7]);
    assert_eq!(snapshot.tag_of("alpha", Logseq(1)), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn commit_times_rise_while_the_clock_falls_and_each_finds_its_snapshot() {
    let (world, store) = World::new(1, TINY).await;
    for n in 0..12 {
        world.environment.skew.store(if n % 3 == 2 { -1_000_000_000 } else { n * 1_000 }, SeqCst);
        load(&store, &[vec![put("a", n)], vec![put("b", n)]], false).await.unwrap();
        store.upkeep().run_due().await.unwrap();
    }
    assert!(world.objects.paths("history").await.len() > 2);
    let commits = log(&world.open().await).await;
    assert!(commits.iter().map(|commit| commit.logseq.0).eq(1..=24));
    for commit in &commits {
        assert_eq!(store.snapshot_at_time(commit.time_micros).await.unwrap().logseq(), commit.logseq);
        assert_eq!(store.snapshot_at_time(commit.time_micros - 1).await.unwrap().logseq().next(), commit.logseq);
    }
    assert_eq!(store.commits(Some(9)).await.unwrap().try_concat().await.unwrap(), commits[15..]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_empty_or_dropped_load_commits_nothing() {
    let (_world, store) = World::new(1, TINY).await;
    let mut dropped = store.committer().begin_load("", false).unwrap();
    dropped.push(artifact("a", "1")).unwrap();
    for id in [String::new(), "x".repeat(4097)] {
        assert!(matches!(dropped.push(artifact(&id, "1")), Err(StoreError::Refused(_))));
    }
    drop(dropped);
    assert_eq!(load(&store, &[], false).await.unwrap(), Logseq(0));
    assert!(matches!(store.snapshot(Logseq(1)).await, Err(StoreError::NotFound(_))));
}
