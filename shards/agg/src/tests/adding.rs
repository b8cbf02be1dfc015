//! Adding saved REST responses to `raw/`.

use itertools::Itertools;
use serde_json::{Value, json};

use super::world::*;
use crate::{AddOptions, Added, Result, add};

async fn add_replies(world: &World, replies: &[Value]) -> Result<Added> {
    let folder = tempfile::tempdir().unwrap();
    let files = (0..replies.len()).map(|at| folder.path().join(format!("AB-1m-{at}.json"))).collect_vec();
    files.iter().zip(replies).for_each(|(file, reply)| std::fs::write(file, reply.to_string()).unwrap());
    let options = AddOptions { source: "venue".into(), symbol: None, interval: None, limit: 2 };
    Ok(add(&world.root(), &files, &options, &|_| {}).await?[0].1)
}

fn reply(times: &[i64]) -> Value {
    times.iter().copied().map(row).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn candles_that_are_held_are_left_out_and_counted() {
    let mut world = World::new().await;
    world.fetch([1]).await;
    world.begin(2).await;
    world.entries.insert("AB:1m:1:2".into(), json!({"status": "failed", "ratio": 0.5}));
    world.write_manifest().await;
    let replies = [reply(&[3, 1, 2, 2, 10, 20]), json!({"data": reply(&[2, 3, 4])})];
    assert_eq!(add_replies(&world, &replies).await.unwrap(), Added { slices: 3, candles: 4, held: 5 });
    assert_eq!(add_replies(&world, &replies).await.unwrap(), Added { slices: 0, candles: 0, held: 9 });

    let manifest: Value = serde_json::from_slice(&world.read(&format!("{RAW}/manifest.json")).await).unwrap();
    assert!(world.entries.iter().all(|(key, entry)| manifest["slices"][key] == *entry));
    world.pack(2).await;
    assert_eq!(world.history().await, [[1, 2, 3, 4, 10, 11, 20]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_candle_that_differs_is_refused_by_its_time_and_nothing_is_written() {
    let mut world = World::new().await;
    world.fetch([1]).await;
    let before = world.paths("market").await;
    let mut other = reply(&[5, 11]);
    other[1][2] = json!("2.00");
    let mut differing = other.clone();
    differing[1][2] = json!("2.01");
    let error = add_replies(&world, &[reply(&[1, 2, 3]), differing]).await.unwrap_err();
    assert!(
        error.is_input() && error.to_string().contains("AB-1m-1.json, row 2: the candle at 1970-01-01T00:00:00.011Z")
    );
    assert_eq!(world.paths("market").await, before);
    assert_eq!(add_replies(&world, &[other]).await.unwrap().held, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_stays_a_list_and_a_lost_response_comes_back() {
    let world = World::new().await;
    world.write(&format!("{RAW}/manifest.json"), r#"{"by": 1.50, "slices": []}"#).await;
    for _ in 0..2 {
        world.remove(&format!("{RAW}/responses")).await;
        assert_eq!(add_replies(&world, &[reply(&[1, 2])]).await.unwrap().candles, 2);
    }
    let manifest = world.read(&format!("{RAW}/manifest.json")).await;
    assert!(manifest.starts_with(br#"{"by":1.50,"slices":["#));
    assert_eq!(serde_json::from_slice::<Value>(&manifest).unwrap()["slices"].as_array().unwrap().len(), 1);
    assert_eq!(world.pack(1).await.sealed_rows, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dump_without_a_header_gets_no_note() {
    let world = World::new().await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("AB-1m-0.csv");
    std::fs::write(&file, "1,1.5,2,0.25,1.5,10,2,15,3,4,6,0\n3,1.5,2,0.25,1.5,10,4,15,3,4,6,0\n").unwrap();
    let options = AddOptions { source: "venue".into(), symbol: None, interval: None, limit: 2 };
    let added = add(&world.root(), &[file], &options, &|note| panic!("{note}")).await.unwrap();
    assert_eq!(added[0].1.candles, 2);
}
