//! Tests that interrupt a packer at each of its calls to the root or the store in turn, either by injecting a fault or
//! by running a second packer.

use itertools::Itertools;

use super::faulty::Fault;
use super::world::*;
use crate::{FAILURES, KLINES, PackOptions};

const TORN: i64 = 4;

/// Builds a test setup whose store has one permanent part, plus provisional parts for the slices left over. Since that
/// was packed, `raw/` has gained one truncated slice, and enough slices for two more permanent parts with some left
/// over.
async fn with_a_backlog() -> World {
    let mut world = World::new().await;
    world.fetch(0..3).await;
    world.begin(3).await;
    world.pack(2).await;
    world.fetch(3..8).await;
    world.tear(TORN).await;
    world.begin(8).await;
    world
}

fn rows_up_to(partial: i64) -> Vec<i64> {
    [times((0..partial).filter(|slice| *slice != TORN)), vec![10 * partial]].concat()
}

async fn assert_packed(world: &World, context: &str) {
    assert_eq!(world.sealed().await, [[0, 1], [2, 3], [5, 6]], "{context}");
    assert_eq!(world.history().await, [rows_up_to(3), rows_up_to(8)], "{context}");
    assert_eq!(world.rows(FAILURES, None).await.iter().map(|rows| rows.num_rows()).sum::<usize>(), 1, "{context}");
}

async fn at_every_call(fault: Fault, options: PackOptions) {
    let before = with_a_backlog().await;
    for calls in 0.. {
        let world = before.fork();
        let context = format!("{fault:?} after {calls} calls");
        let mut process = world.start(options.clone()).await;
        process.objects.plan(calls, fault);
        let failed = !process.round().await.errors.is_empty();
        assert!(process.objects.0.written.lock().iter().all(|path| !path.contains("/raw/")), "{context}");
        if !process.objects.0.reached.is_cancelled() {
            assert!(!failed && calls > 20, "{context}");
            return;
        }
        let report = if fault == Fault::Crash {
            world.pack(2).await
        } else {
            process.objects.heal();
            process.poll().await
        };
        assert_eq!(report.failed.keys().collect_vec(), [&hash(TORN)], "{context}");
        assert_packed(&world, &context).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_at_any_call_heals_at_the_next_start() {
    at_every_call(Fault::Crash, batch_of(2)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_at_any_call_of_a_rebuild_heals_at_the_next_start() {
    at_every_call(Fault::Crash, PackOptions { rebuild: true, ..batch_of(2) }).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_or_repeated_request_fails_no_slice() {
    at_every_call(Fault::Refuse, batch_of(2)).await;
    at_every_call(Fault::RetryOwnPut, batch_of(2)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_fills_at_any_call_loses_nothing() {
    at_every_call(Fault::DiskFull, batch_of(2)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stop_at_any_call_leaves_a_true_manifest_and_no_stray_part() {
    let before = with_a_backlog().await;
    for calls in 0.. {
        let world = before.fork();
        let mut process = world.start(batch_of(2)).await;
        process.objects.plan(calls, Fault::Stall);
        process.objects.0.resume.cancel();
        process.stop = process.objects.0.reached.clone();
        assert!(process.round().await.errors.is_empty());
        if !process.stop.is_cancelled() {
            return;
        }
        world.sealed().await;
        world.pack(2).await;
        assert_packed(&world, &format!("a stop after {calls} calls")).await;
        assert_eq!(world.paths("store/parts").await.len(), 3 + 4 + 1);
    }
}

/// Stalls a packer at each of its object store calls in turn, starting each time from a copy of `before`. During the
/// stall, `raw/` grows, and another packer with the options `second` packs all of it.
async fn overtaken_at_every_call(before: World, second: PackOptions) {
    for calls in 0.. {
        let mut world = before.fork();
        let context = format!("overtaken after {calls} calls");
        let mut first = world.start(batch_of(2)).await;
        first.objects.plan(calls, Fault::Stall);
        let objects = first.objects.0.clone();
        let mut stalled = Box::pin(first.poll());
        tokio::select! {
            _ = &mut stalled => return,
            () = objects.reached.cancelled() => {}
        }
        world.fetch(8..10).await;
        world.begin(10).await;
        world.start(second.clone()).await.poll().await;
        objects.resume.cancel();
        stalled.await;

        let history = world.history().await;
        assert!(history.iter().all(|rows| rows.iter().all_unique()), "{context}: {history:?}");
        assert!(history.is_sorted_by_key(Vec::len), "{context}: {history:?}");
        assert_eq!(history.last(), Some(&rows_up_to(10)), "{context}");
        first.poll().await;
        assert!(world.sealed().await.concat().iter().all_unique(), "{context}");
        assert_eq!(open_times(&world.rows(KLINES, None).await).into_iter().sorted().collect_vec(), rows_up_to(10));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_packer_that_is_overtaken_at_any_call_packs_nothing_twice_and_takes_nothing_back() {
    overtaken_at_every_call(with_a_backlog().await, batch_of(3)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuild_under_a_running_packer_doubles_no_row() {
    overtaken_at_every_call(with_a_backlog().await, PackOptions { rebuild: true, ..batch_of(5) }).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_packers_cannot_both_register_a_first_head() {
    let mut world = World::new().await;
    world.fetch(0..1).await;
    for calls in 0.. {
        let mut world = world.fork();
        let mut first = world.start(batch_of(9)).await;
        first.objects.plan(calls, Fault::Stall);
        let objects = first.objects.0.clone();
        let mut stalled = Box::pin(first.poll());
        tokio::select! {
            _ = &mut stalled => return,
            () = objects.reached.cancelled() => {}
        }
        world.fetch([1]).await;
        world.pack(9).await;
        objects.resume.cancel();
        stalled.await;
        assert_eq!(world.history().await.last(), Some(&times(0..2)), "after {calls} calls");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn packers_that_run_at_once_share_the_parts() {
    let mut world = World::new().await;
    world.fetch(0..61).await;
    let mut first = world.start(batch_of(2)).await;
    let mut second = world.start(batch_of(2)).await;
    let (first, second) = tokio::join!(first.poll(), second.poll());
    assert_eq!(first.sealed_parts + second.sealed_parts, 30);
    assert_eq!((world.sealed().await.concat(), world.history().await), ((0..60).collect(), vec![times(0..61)]));
}
