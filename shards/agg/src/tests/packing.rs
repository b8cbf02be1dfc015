//! Tests packing into permanent and provisional parts, slices that fail, and rebuilds.

use arrow::array::AsArray;
use itertools::Itertools;
use serde_json::json;

use super::world::*;
use crate::{FAILURES, KLINES, PackOptions};

#[tokio::test(flavor = "multi_thread")]
async fn a_part_has_exactly_a_batch_and_sealing_swaps_the_head_in_one_commit() {
    let mut world = World::new().await;
    world.fetch(0..5).await;
    world.begin(5).await;
    let report = world.pack(3).await;
    assert_eq!((report.sealed_parts, report.sealed_rows, report.head_slices, report.committed), (1, 6, 3, Some(1)));
    assert_eq!(world.sealed().await, [[0, 1, 2]]);

    world.fetch(5..7).await;
    assert_eq!(world.pack(3).await.committed, Some(2));
    assert_eq!(world.sealed().await, [[0, 1, 2], [3, 4, 5]]);
    assert_eq!(world.history().await, [[times(0..5), vec![50]].concat(), times(0..7)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partial_slice_grows_in_the_head_and_is_never_sealed() {
    let mut world = World::new().await;
    world.begin(0).await;
    let mut process = world.start(batch_of(1)).await;
    assert_eq!([process.poll().await.committed, process.poll().await.committed], [Some(1), None]);
    world.respond(0, &[0, 1]).await;
    assert_eq!(process.poll().await.parts, 0);
    assert_eq!(world.history().await, [vec![0], vec![0, 1]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_are_sorted_stably_and_none_is_dropped() {
    let mut world = World::new().await;
    world.fetch(0..3).await;
    world.respond(0, &[7, 5, 5]).await;
    world.respond(1, &[]).await;
    world.respond(2, &[5, 1]).await;
    world.pack(3).await;
    let rows = world.rows(KLINES, None).await;
    assert_eq!(open_times(&rows), [1, 5, 5, 5, 7]);
    assert_eq!(rows[0]["slice_hash"].as_string::<i32>().iter().flatten().join(" "), "s02 s00 s00 s02 s00");
    let contents = &world.manifest().await.parts[0].contents;
    assert_eq!((contents.slice_hashes.len(), contents.min_open_time, contents.max_open_time), (3, Some(1), Some(7)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_slice_fails_alone_and_is_tried_again_when_its_file_changes() {
    let mut world = World::new().await;
    world.entries.insert("AB:1m:5:2".into(), json!({"slice_id": "out", "status": "ok", "relative_path": "../x.json"}));
    world.enter(2, "complete");
    world.fetch([0, 1, 3, 4]).await;
    world.tear(1).await;
    let report = world.pack(3).await;
    let reasons = report.failed.iter().map(|(hash, failure)| format!("{hash}: {}", failure.error)).collect_vec();
    let expected = [
        "out: the path \"../x.json\" leaves the dataset's folder",
        "s01: row 1: the file is cut short after 4 bytes",
        "s02: responses/s02.json is missing",
    ];
    assert_eq!((reasons, world.sealed().await), (expected.map(String::from).to_vec(), vec![vec![0, 3, 4]]));
    assert_eq!(world.manifest().await.agg_failed, report.failed);
    assert_eq!(world.rows(FAILURES, None).await[0].num_rows(), 3);

    let mut retry = world.start(PackOptions { retry_failed: true, ..batch_of(3) }).await;
    assert_eq!(retry.poll().await.committed, None);
    assert!(retry.take_reads().iter().any(|path| path.ends_with("s01.json")));

    world.entries.remove("AB:1m:5:2");
    world.fetch([1, 2]).await;
    assert!(world.pack(3).await.failed.is_empty() && world.rows(FAILURES, None).await.is_empty());
    assert_eq!(world.history().await, [times([0, 3, 4]), times(0..5)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn packing_anew_swaps_every_part_in_one_commit() {
    for deletes in [false, true] {
        let mut world = World::new().await;
        for slices in [vec![0, 2, 3], vec![1, 4]] {
            world.fetch(slices).await;
            world.pack(2).await;
        }
        assert_eq!(world.sealed().await, [[0, 2], [1, 3]]);
        if deletes {
            world.remove(AGG).await;
        }
        let mut process = world.start(PackOptions { rebuild: !deletes, ..batch_of(2) }).await;
        assert_eq!([process.poll().await.committed, process.poll().await.committed], [Some(3), None]);
        assert_eq!(world.sealed().await, [[0, 1], [2, 3]]);
        assert_eq!(world.history().await, [times([0, 2, 3]), times(0..5)]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_or_torn_manifest_is_mended_from_the_parts_with_no_commit() {
    let mut world = World::new().await;
    world.fetch(0..4).await;
    world.pack(2).await;
    world.write(&format!("{AGG}/manifest.json"), "{").await;
    world.remove(&format!("{RAW}/responses")).await;
    assert_eq!(world.pack(2).await.committed, None);
    assert_eq!(world.sealed().await, [[0, 1], [2, 3]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_part_is_named_and_deleting_it_packs_its_slices_again() {
    let mut world = World::new().await;
    let first = format!("{AGG}/parts/part-000001.parquet");
    world.fetch(0..4).await;
    world.pack(2).await;
    world.write(&first, world.read(&first).await.slice(..100)).await;
    let error = world.start(batch_of(2)).await.round().await.errors.remove(0).to_string();
    assert!(error.contains("part-000001.parquet") && error.contains("--rebuild"), "{error}");
    world.remove(&first).await;
    world.pack(2).await;
    assert_eq!((world.sealed().await, world.history().await), (vec![vec![2, 3], vec![0, 1]], vec![times(0..4)]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_raw_manifest_that_does_not_parse_holds_up_only_its_dataset_and_is_told_once() {
    let mut world = World::new().await;
    world.fetch(0..1).await;
    let other = "market/venue/klines/raw/AB/1m/limit=1/manifest.json";
    world.write(other, "{\"slices\": {").await;
    let mut process = world.start(batch_of(1)).await;
    for _ in 0..2 {
        let round = process.round().await;
        assert_eq!((round.errors.len(), round.reports[0].1.parts), (1, 1));
    }
    world.write(other, "{\"slices\": []}").await;
    assert_eq!(process.round().await.reports.len(), 2);
    let [warning, error] = &process.messages.0.lock().clone()[..] else { panic!("{:?}", process.messages.0) };
    assert!(warning.contains("slices of 1 and 2 rows") && error.contains("limit=1/manifest.json"));
}
