//! Slots that are lost, and logs that are swapped for another history.

use std::path::Path as FilePath;

use object_store::ObjectStoreExt;

use super::{TINY, World, assert_fails, commit_one};
use crate::objects::{LOG, numbered};
use crate::*;

const NO_CHECKPOINTS: Sizes = Sizes { checkpoint_slots: 1000, ..TINY };

async fn commit_many(store: &Store, count: u64) {
    for number in 0..count {
        commit_one(store, &format!("a{number}")).await.unwrap();
        store.components.log.wait_for_checkpoint().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_run_of_lost_slots_stops_fresh_and_running_processes_until_it_is_put_back() {
    let (world, writer) = World::new(1, NO_CHECKPOINTS).await;
    let behind = world.open().await;
    commit_many(&writer, 9).await;
    for first in 0..9 {
        for last in first..9 {
            let sound = world.fork();
            let lost = (first..=last).map(|number| numbered(LOG, number));
            for path in lost.clone() {
                world.objects.delete(&path).await.unwrap();
            }
            assert_fails(Store::open_or_create(&world.location(), world.settings()).await, "is missing from the log");
            for running in [&behind, &writer] {
                assert_fails(running.latest().await, "is missing from the log");
                assert_fails(commit_one(running, "late").await, "is missing from the log");
                assert_fails(
                    running.upkeep().compact(Grace::at_most(std::time::Duration::ZERO)).await,
                    "is missing from the log",
                );
            }
            assert_eq!(world.objects.paths(LOG).await.len(), 10 - lost.clone().count());
            for path in lost {
                let bytes = sound.objects.get(&path).await.unwrap().bytes().await.unwrap();
                world.objects.put(&path, bytes.into()).await.unwrap();
            }
        }
    }
    assert_eq!(commit_one(&behind, "late").await.unwrap(), Logseq(10));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_meets_a_gap_only_at_its_put_is_not_acknowledged() {
    let (world, slow) = World::new(1, NO_CHECKPOINTS).await;
    let other = world.open().await;
    let turn = slow.committer().queue.turn().await;
    let overtake = async {
        while slow.committer().queue.len() == 0 {
            tokio::task::yield_now().await;
        }
        commit_many(&other, 2).await;
        world.objects.delete(&numbered(LOG, 1)).await.unwrap();
        drop(turn);
    };
    assert_fails(tokio::join!(commit_one(&slow, "late"), overtake).0, "the store is damaged");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_into_a_gap_that_a_checkpoint_covers_is_not_acknowledged() {
    let (world, slow) = World::new(1, TINY).await;
    let other = world.open().await;
    let turn = slow.committer().queue.turn().await;
    let overtake = async {
        while slow.committer().queue.len() == 0 {
            tokio::task::yield_now().await;
        }
        commit_many(&other, 9).await;
        world.objects.delete(&numbered(LOG, 1)).await.unwrap();
        world.objects.delete(&numbered(LOG, 2)).await.unwrap();
        slow.components.log.skip_next_look();
        drop(turn);
    };
    let outcome = tokio::join!(commit_one(&slow, "late"), overtake).0;
    assert!(matches!(outcome, Err(StoreError::InDoubt(_))), "{outcome:?}");
    assert_eq!(slow.known_logseq(), Logseq(9));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gap_that_a_checkpoint_covers_loses_nothing_and_is_still_reported() {
    let (world, writer) = World::new(1, TINY).await;
    let behind = world.open().await;
    commit_many(&writer, 9).await;
    world.objects.delete(&numbered(LOG, 5)).await.unwrap();
    for (store, logseq) in [&behind, &writer, &world.open().await].into_iter().zip(10..) {
        assert_eq!(commit_one(store, "late").await.unwrap(), Logseq(logseq));
        assert_eq!(store.upkeep().verify().await.unwrap().problems[0].object, "log/00000000000000000005");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_ends_before_its_newest_checkpoint_is_refused() {
    let (world, writer) = World::new(1, TINY).await;
    commit_many(&writer, 10).await;
    for number in 8..=10 {
        world.objects.delete(&numbered(LOG, number)).await.unwrap();
    }
    assert_fails(Store::open(&world.location(), world.settings()).await, "is missing from the log");
    assert_fails(commit_one(&writer, "late").await, "is missing from the log");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_process_notices_that_its_last_slots_are_gone_or_are_another_historys() {
    let (world, running) = World::new(1, NO_CHECKPOINTS).await;
    commit_many(&running, 3).await;
    world.objects.delete(&numbered(LOG, 3)).await.unwrap();
    assert_fails(commit_one(&running, "late").await, "log/00000000000000000003: it is missing");
    commit_many(&world.open().await, 1).await;
    assert_fails(running.latest().await, "another history");
    assert_fails(commit_one(&running, "late").await, "another history");
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_folder_a_gap_of_any_length_is_noticed_with_or_without_checkpoints() {
    let folder = tempfile::tempdir().unwrap();
    let location = Location::Folder(folder.path().into());
    let open = || Store::open_or_create(&location, Settings::default());
    let writer = open().await.unwrap();
    let mut behind = Vec::new();
    behind.extend([open().await.unwrap(), open().await.unwrap()]);
    commit_many(&writer, 100).await;
    let remove = |path: String| std::fs::remove_file(folder.path().join(FilePath::new(&path))).unwrap();
    (1..90).for_each(|number| remove(numbered(LOG, number).into()));
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;

    assert_eq!(behind[0].latest().await.unwrap().logseq(), Logseq(100));
    std::fs::remove_dir_all(folder.path().join("checkpoints")).unwrap();
    for _ in 0..2 {
        assert_fails(behind[1].latest().await, "log/00000000000000000001: it is missing");
    }
    assert_fails(open().await, "log/00000000000000000001: it is missing");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_position_tells_one_history_from_a_copy_a_fork_and_another_store() {
    let (world, store) = World::new(1, TINY).await;
    commit_many(&store, 8).await;
    let early = store.position();
    let peer = world.open().await;
    let copy = world.fork();
    let copy = copy.open().await;
    commit_many(&store, 8).await;
    assert_eq!(peer.ancestry(&store.position()).await.unwrap(), Ancestry::Shared);
    assert_eq!(world.open().await.ancestry(&early).await.unwrap(), Ancestry::Shared);
    assert_eq!(copy.ancestry(&store.position()).await.unwrap(), Ancestry::Beyond);
    commit_many(&copy, 8).await;
    assert_eq!(copy.ancestry(&store.position()).await.unwrap(), Ancestry::Forked);
    assert_eq!(copy.ancestry(&early).await.unwrap(), Ancestry::Shared);
    let other = LogPosition { store_id: "another".into(), ..early };
    assert_eq!(store.ancestry(&other).await.unwrap(), Ancestry::Unrelated);
}
