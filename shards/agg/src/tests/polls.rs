//! What polls cost, and how long the packer sleeps between them.

use std::time::Duration;

use super::world::*;
use crate::PollIntervals;

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_poll_of_100_000_slices_reads_no_response_and_commits_nothing() {
    let mut world = World::new().await;
    for slice in 0..100_003 {
        world.write(&format!("{RAW}/responses/{}.json", hash(slice)), format!("[{}]", row(slice))).await;
        world.enter(slice, "complete");
    }
    world.tear(7).await;
    world.begin(100_003).await;
    let mut first = world.start(batch_of(500)).await;
    let report = first.poll().await;
    assert_eq!((report.parts, report.head_slices, report.failed.len()), (200, 3, 1));
    let writes = first.objects.0.written.lock().iter().filter(|path| path.ends_with("manifest.json")).count();
    assert!(writes <= 12, "{writes} writes of the manifest");
    assert!(world.logseq().await > 5, "a backlog is committed as it goes");

    let mut process = world.start(batch_of(500)).await;
    assert_eq!(process.poll().await.committed, None);
    assert_eq!(process.take_reads(), [format!("{RAW}/manifest.json"), format!("{AGG}/manifest.json")]);
    assert_eq!(process.poll().await.head_slices, 3);
    assert!(process.take_reads().is_empty() && process.objects.0.written.lock().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_daemon_notices_every_kind_of_change() {
    let mut world = World::new().await;
    world.fetch(0..3).await;
    world.tear(2).await;
    let mut process = world.start(batch_of(2)).await;
    for change in 0..4 {
        while process.poll().await.committed.is_some() {}
        process.poll().await;
        match change {
            0 => world.respond(2, &times([2])).await,
            1 => world.fetch([3]).await,
            2 => world.remove(&format!("{AGG}/manifest.json")).await,
            _ => world.remove(&format!("{AGG}/parts")).await,
        }
        process.poll().await;
        assert_eq!(world.sealed().await.len(), if change == 0 { 1 } else { 2 });
    }
    assert_eq!(world.history().await, [times(0..2), times(0..3), times(0..4)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_goes_on_at_once_after_sealing_soon_with_a_head_and_late_when_idle() {
    let intervals = PollIntervals { idle: Duration::from_secs(30), partial: Duration::from_secs(5) };
    let mut world = World::new().await;
    let mut slept = Vec::new();
    let mut process = world.start(batch_of(2)).await;
    for slices in [0..0, 0..1, 0..0, 1..2, 0..0] {
        world.fetch(slices).await;
        slept.push(process.round().await.sleep(intervals).as_secs());
    }
    assert_eq!(slept, [30, 5, 5, 0, 30]);
}
