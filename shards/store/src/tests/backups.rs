//! Copies that are damaged or unfinished, and stores that are damaged when they are copied.

use std::sync::Arc;

use object_store::ObjectStoreExt;
use rand::prelude::*;

use super::faulty::{Fault, Faulty};
use super::model::{Model, grow};
use super::tables::numbers;
use super::{TINY, World, assert_fails};
use crate::objects::{LOG, numbered};
use crate::table::Mode;
use crate::*;

/// Returns a store that has every kind of object, all in use, and an empty object store to back it up to.
async fn store_and_place() -> (World, Store, World) {
    let (world, store) = World::new(1, Sizes { segment_rows: 100, segment_bytes: 1 << 20, ..TINY }).await;
    grow(&store, &mut Model::default(), &mut StdRng::seed_from_u64(1), 3).await;
    numbers(&store, Mode::Create, 5).await.unwrap();
    let mut load = store.committer().begin_load("", false).unwrap();
    let mut content = load.content();
    content.write("two pieces".into()).await.unwrap();
    let content = content.finish().await.unwrap();
    load.push(Record { content: Some(&content), ..super::loads::artifact("kept", "9") }).unwrap();
    load.commit().await.unwrap();
    store.upkeep().compact(Grace::at_most(std::time::Duration::ZERO)).await.unwrap();
    let place = World { objects: Arc::new(Faulty::default()), ..world.fork() };
    (world, store, place)
}

async fn assert_whole(copy: &World, store: &Store) {
    let copy = copy.open().await;
    assert_eq!((copy.upkeep().verify().await.unwrap().problems, copy.position()), (vec![], store.position()));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_more_backup_mends_any_object_of_the_copy_or_all_at_once() {
    let (_world, store, sound) = store_and_place().await;
    store.upkeep().back_up(&sound.location()).await.unwrap();
    let mut paths = sound.objects.paths("").await;
    let mut choices: Vec<_> = paths.iter().map(|path| vec![path.clone()]).collect();
    paths.retain(|path| *path != numbered(LOG, 1));
    choices.push(paths);
    for (damaged, how) in choices.iter().flat_map(|paths| ["flip", "cut", "lose"].map(|how| (paths, how))) {
        let copy = sound.fork();
        for path in damaged {
            let mut bytes = copy.objects.get(path).await.unwrap().bytes().await.unwrap().to_vec();
            bytes[9] ^= 1;
            bytes.truncate(if how == "cut" { 5 } else { bytes.len() });
            match how {
                "lose" => copy.objects.delete(path).await.unwrap(),
                _ => drop(copy.objects.put(path, bytes.into()).await.unwrap()),
            }
        }
        store.upkeep().back_up(&copy.location()).await.unwrap_or_else(|error| panic!("{how} {damaged:?}: {error}"));
        assert_whole(&copy, &store).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_in_the_store_fails_a_new_backup_and_never_reaches_a_sound_copy() {
    let (world, store, sound) = store_and_place().await;
    store.upkeep().back_up(&sound.location()).await.unwrap();
    let part = world.objects.paths("parts").await.remove(0);
    world.objects.put(&part, "damaged".into()).await.unwrap();
    assert_fails(store.upkeep().back_up(&Location::Custom(Arc::new(Faulty::default()))).await, part.as_ref());
    store.upkeep().back_up(&sound.location()).await.unwrap();

    world.objects.delete(&numbered(LOG, 1)).await.unwrap();
    assert_fails(store.upkeep().back_up(&sound.location()).await, "log/00000000000000000001: it is missing");
    assert_whole(&sound, &store).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_dies_at_any_call_is_finished_by_the_next() {
    let (_world, store, empty) = store_and_place().await;
    for call in 0.. {
        let copy = empty.fork();
        copy.objects.plan(call, Fault::Crash);
        let outcome = store.upkeep().back_up(&copy.location()).await;
        if !copy.objects.heal() {
            assert!(outcome.is_ok() && call > 20);
            break;
        }
        store.upkeep().back_up(&copy.location()).await.unwrap();
        assert_whole(&copy, &store).await;
    }
}
