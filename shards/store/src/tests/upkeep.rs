//! Compaction, checkpoints, sweeping and expiry, running concurrently with readers and writers.

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use rand::prelude::*;

use super::loads::artifact;
use super::model::{Model, grow, load, put, read};
use super::{TINY, World};
use crate::limits::{READER_GRACE, WRITER_GRACE};
use crate::*;

const UNCACHED: Accelerations = Accelerations { simd: true, filters: true, cache: false };

#[tokio::test(flavor = "multi_thread")]
async fn two_compactors_beside_a_writer_and_a_reader_change_no_snapshot() {
    for seed in 0..3 {
        let (world, store) = World::new(2, TINY).await;
        let rng = &mut StdRng::seed_from_u64(seed);
        let others = [world.open().await, world.open().await];
        let mut model = Model::default();
        for _ in 0..4 {
            let before = model.clone();
            let reader = Reader::new(store.latest().await.unwrap(), UNCACHED);
            let upkeep = async |store: &Store| {
                (store.upkeep().maintain().await.unwrap(), store.upkeep().compact(Grace::default()).await.unwrap())
            };
            tokio::join!(grow(&store, &mut model, rng, 3), upkeep(&others[0]), upkeep(&others[1]));
            let lines = read(&reader, &[Family::Artifacts, Family::Edges], Access::All, &Filter::default());
            assert_eq!(lines.unwrap(), before.lines(before.commits.len(), |_, _| true));
        }
        world.wait(WRITER_GRACE);
        assert!(store.upkeep().compact(Grace::default()).await.unwrap().files_removed > 0);
        model.assert_matches(&world.open().await, UNCACHED).await;
        assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_goes_only_after_its_grace_and_only_if_it_is_the_stores() {
    let (world, store) = World::new(1, TINY).await;
    let mut model = Model::default();
    grow(&store, &mut model, &mut StdRng::seed_from_u64(1), 5).await;
    // However old a file is, the grace period for readers starts only when the file is replaced.
    world.wait(WRITER_GRACE);
    let idle = world.open().await;
    let replaced = world.objects.paths("segments").await.len() as u64;
    assert_eq!(store.upkeep().compact(Grace::default()).await.unwrap().files_removed, 0);
    world.wait(READER_GRACE);
    assert_eq!(store.upkeep().compact(Grace::default()).await.unwrap().files_removed, replaced);
    let reader = Reader::new(idle.snapshot(Logseq(2)).await.unwrap(), UNCACHED);
    let lines = read(&reader, &[Family::Artifacts, Family::Edges], Access::All, &Filter::default());
    assert_eq!(lines.unwrap(), model.lines(2, |_, _| true));

    let (world, store) = World::new(1, TINY).await;
    for path in
        [store.components.backend.objects.new_path("segments", ".parquet").to_string(), "history/notes.txt".into()]
    {
        world.objects.put(&path.into(), "x".into()).await.unwrap();
    }
    world.wait(READER_GRACE);
    assert_eq!(store.upkeep().sweep(Grace::default()).await.unwrap(), 0);
    world.wait(WRITER_GRACE);
    assert_eq!(
        (store.upkeep().sweep(Grace::default()).await.unwrap(), world.objects.paths("history").await.len()),
        (1, 1)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn opening_an_old_store_and_looking_up_a_record_takes_few_requests() {
    let (world, store) = World::new(2, Sizes { recent_commits: 100, ..Sizes::default() }).await;
    for n in 0..1_500 {
        load(&store, &[vec![put(&format!("a{n}"), n)]], false).await.unwrap();
        store.upkeep().run_due().await.unwrap();
    }
    let opened = world.open().await;
    let reader = Reader::new(opened.latest().await.unwrap(), Accelerations::default());
    let filter = Filter { from: Some(["a7".to_owned()].into()), ..Filter::default() };
    assert_eq!(read(&reader, &[Family::Artifacts], Access::All, &filter).unwrap(), [r#"8|a7|1|||||{"v":7}"#]);
    assert!(opened.requests() <= 35, "{}", opened.requests());
    assert_eq!(world.objects.paths("checkpoints").await.len(), 2);
}

async fn content(store: &Store, id: &str, at: u64) -> Result<Vec<u8>> {
    Ok(store.contents().of_artifact(id, Logseq(at)).await?.try_collect::<Vec<Bytes>>().await?.concat())
}

#[tokio::test(flavor = "multi_thread")]
async fn expiry_frees_only_the_contents_that_older_snapshots_alone_need() {
    let (world, store) = World::new(2, TINY).await;
    for (ids, text) in [(&["a"][..], "first of a"), (&["a", "b"], "shared by a and b"), (&["a"], "")] {
        let mut load = store.committer().begin_load("", false).unwrap();
        let mut writer = load.content();
        writer.write(text.into()).await.unwrap();
        let stored = writer.finish().await.unwrap();
        ids.iter().for_each(|id| load.push(Record { content: Some(&stored), ..artifact(id, "1") }).unwrap());
        load.commit().await.unwrap();
    }
    world.wait(WRITER_GRACE);
    assert_eq!(content(&store, "a", 1).await.unwrap(), b"first of a");
    assert!(matches!(store.upkeep().expire(Logseq(4)).await, Err(StoreError::NotFound(_))));
    assert_eq!(store.upkeep().expire(Logseq(3)).await.unwrap(), (Logseq(3), 0));
    assert!(content(&store, "a", 1).await.unwrap_err().to_string().contains("expire --before 3"));

    world.wait(READER_GRACE);
    assert_eq!(store.upkeep().expire(Logseq(1)).await.unwrap(), (Logseq(3), 2));
    assert_eq!(content(&store, "b", 2).await.unwrap(), b"shared by a and b");
    assert_eq!(content(&store, "a", 3).await.unwrap(), b"");
    assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
    world.objects.delete(&world.objects.paths("blobs").await[1]).await.unwrap();
    assert_eq!(store.upkeep().verify().await.unwrap().problems.len(), 1);
}
