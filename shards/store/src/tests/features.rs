//! Which releases may open a store.

use std::collections::BTreeSet;
use std::time::Duration;

use object_store::ObjectStoreExt;

use super::tables::numbers;
use super::{TINY, World, assert_fails, commit_one};
use crate::format::{Entry, Slot, UpkeepEntry, Write, Writes};
use crate::limits::WRITER_GRACE;
use crate::objects::{CHECKPOINTS, LOG, envelope, numbered};
use crate::table::Mode;
use crate::write::{Lineage, PendingWrite, RebaseContext};
use crate::*;

/// Returns the format versions in the headers of the objects in a folder.
async fn versions(world: &World, folder: &str) -> BTreeSet<u8> {
    let mut versions = BTreeSet::new();
    for path in world.objects.paths(folder).await {
        let bytes = world.objects.get(&path).await.unwrap().bytes().await.unwrap();
        versions.extend(bytes.strip_prefix(envelope::MAGIC).map(|rest| rest[0]));
    }
    versions
}

async fn use_everything(world: &World, store: &Store) {
    for _ in 0..6 {
        numbers(store, Mode::Replace, 5).await.unwrap();
    }
    store.upkeep().leave_mark().await.unwrap();
    drop(Lease::take(store, &ReadSet::new(Logseq(0)), Duration::ZERO).await.unwrap());
    store.upkeep().expire(store.known_logseq()).await.unwrap();
    world
        .objects
        .put(&store.components.backend.objects.new_path("parts", ".parquet"), "abandoned".into())
        .await
        .unwrap();
    world.wait(WRITER_GRACE);
    store.upkeep().compact(Grace::default()).await.unwrap();
    store.upkeep().run_due().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_keeps_version_1_until_a_feature_is_turned_on() {
    let (world, store) = World::new(1, TINY).await;
    use_everything(&world, &store).await;
    assert_eq!(versions(&world, "").await, [1].into());

    assert!(store.upkeep().enable(&Feature::ALL).await.unwrap().has(Feature::SafeWriters));
    let position = store.position();
    assert_eq!((store.upkeep().enable(&Feature::ALL).await.unwrap().format_version(), store.position()), (2, position));
    let store = world.open().await;
    use_everything(&world, &store).await;
    assert_eq!((versions(&world, CHECKPOINTS).await, versions(&world, LOG).await), ([2].into(), [1, 2].into()));
    assert!(world.open().await.latest().await.unwrap().features().has(Feature::SafeWriters));
    assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_turns_on_the_feature_that_it_needs() {
    struct Needy;

    impl PendingWrite for Needy {
        fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
            let mut lineage = Lineage::new(context, "")?;
            lineage.artifact("job:a", "job", Some(""), None)?;
            Ok(Write { features: vec![Feature::SafeWriters.to_string()], ..lineage.rebase(context)? })
        }
    }

    let (world, store) = World::new(1, TINY).await;
    write::commit(&Uncommitted::new(&store), Needy).await.unwrap();
    assert_eq!(versions(&world, LOG).await, [1, 2].into());
    assert!(world.open().await.latest().await.unwrap().features().has(Feature::SafeWriters));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_feature_or_a_version_of_a_later_release_is_refused_by_name() {
    let features = vec!["time-machines".to_owned()];
    let upkeep = Entry::Upkeep(UpkeepEntry { features: features.clone(), ..UpkeepEntry::default() });
    let writes = Entry::Writes(Writes { writes: vec![Write { features: features.clone(), ..Write::default() }] });
    for (version, entry, phrase) in
        [(2, upkeep.clone(), "`time-machines`"), (2, writes, "`time-machines`"), (3, upkeep, "format version 3")]
    {
        let (world, running) = World::new(1, TINY).await;
        let path = numbered(LOG, 1);
        let slot = Slot { id: "later".into(), previous: running.id(), entry: Some(entry) };
        world.objects.put(&path, envelope::seal_as(version, &path, &slot).into()).await.unwrap();
        assert_fails(Store::open(&world.location(), world.settings()).await, phrase);
        assert_fails(commit_one(&running, "a").await, phrase);
        assert_fails(running.upkeep().compact(Grace::default()).await, phrase);
    }

    let (world, store) = World::new(1, TINY).await;
    let path = numbered(CHECKPOINTS, 1);
    let checkpoint = format::Checkpoint { features, ..store.components.log.known().to_checkpoint() };
    world.objects.put(&path, envelope::seal_as(2, &path, &checkpoint).into()).await.unwrap();
    assert_fails(Store::open(&world.location(), world.settings()).await, "`time-machines`");
}
