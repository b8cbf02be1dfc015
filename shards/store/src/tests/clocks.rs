//! Machines whose clocks are wrong, and sweeps that run while writes are in progress.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use object_store::ObjectStoreExt;

use super::tables::{counting, numbers, stage};
use super::{TINY, World, assert_fails, commit_one};
use crate::limits::WRITER_GRACE;
use crate::table::Mode;
use crate::*;

const YEAR: i64 = 365 * 24 * 60 * 60;

async fn seconds_off(store: &Store) -> i64 {
    let time = store.latest().await.unwrap().commit_time().await.unwrap();
    (time - Machine.now_micros()).abs() / 1_000_000
}

#[tokio::test(flavor = "multi_thread")]
async fn commits_go_by_the_stores_clock_whatever_the_machines_shows_or_jumps_to() {
    let (world, store) = World::new(1, TINY).await;
    for skew in [-YEAR, YEAR, 600] {
        commit_one(&world.open_skewed(skew).await, "a").await.unwrap();
        assert!(seconds_off(&store).await < 60);
    }
    for skew in [0, YEAR, 0] {
        world.environment.skew.store(skew * 1_000_000, SeqCst);
        commit_one(&store, "a").await.unwrap();
        assert!(seconds_off(&store).await < 60);
    }
    assert_eq!(store.latest().await.unwrap().clock_warning(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_is_dated_in_the_future_takes_commits_and_warns() {
    let (world, store) = World::new(1, TINY).await;
    world.objects.skew.store(YEAR * 1_000_000, SeqCst);
    commit_one(&store, "a").await.unwrap();
    world.objects.skew.store(0, SeqCst);
    let store = world.open().await;
    commit_one(&store, "b").await.unwrap();
    assert!(store.latest().await.unwrap().clock_warning().unwrap().contains("365 days ahead"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sweep_from_a_fast_clock_spares_live_writes_and_replaced_files() {
    let (world, store) = World::new(1, TINY).await;
    numbers(&store, Mode::Create, 1).await.unwrap();
    numbers(&store, Mode::Replace, 1).await.unwrap();
    world.open_skewed(-YEAR).await.upkeep().expire(Logseq(2)).await.unwrap();
    let (change, files) = stage(&store, "t", Mode::Append, counting(6)).await.unwrap();
    assert_eq!(world.open_skewed(YEAR).await.upkeep().compact(Grace::default()).await.unwrap().files_removed, 0);
    change.commit(&files).await.unwrap();
    assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_commit_names_a_file_that_is_gone_whenever_and_by_whom_it_was_removed() {
    for (is_queued, remover) in [(false, "other"), (false, "sweep"), (true, "sweep"), (true, "the store's clock")] {
        let (world, store) = World::new(1, TINY).await;
        let (change, files) = stage(&store, "t", Mode::Create, counting(6)).await.unwrap();
        let remove = async {
            match remover {
                "other" => world.objects.delete(&change.parts[1].path()).await.unwrap(),
                "sweep" => {
                    assert!(world.open().await.upkeep().sweep(Grace::at_most(Duration::ZERO)).await.unwrap() >= 2)
                }
                _ => {
                    world.objects.skew.store(2 * WRITER_GRACE.as_micros() as i64, SeqCst);
                    assert!(world.open().await.upkeep().sweep(Grace::default()).await.unwrap() >= 2);
                    world.objects.skew.store(0, SeqCst);
                }
            }
        };
        let outcome = if is_queued {
            let turn = store.committer().queue.turn().await;
            let remove = async {
                while store.committer().queue.len() == 0 {
                    tokio::task::yield_now().await;
                }
                remove.await;
                drop(turn);
            };
            tokio::join!(change.clone().commit(&files), remove).0
        } else {
            remove.await;
            change.clone().commit(&files).await
        };
        assert_fails(outcome, "was removed before its write could commit");
        assert_eq!(numbers(&store, Mode::Create, 1).await.unwrap(), Logseq(1), "{remover}");
        assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
    }
}
