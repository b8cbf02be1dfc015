//! What is removed, what never is, and how a full disk is freed.

use std::fs;
use std::time::Duration;

use object_store::ObjectStoreExt;

use super::tables::{counting, numbers, stage};
use super::{TINY, World, assert_fails};
use crate::limits::WRITER_GRACE;
use crate::objects::envelope;
use crate::table::Mode;
use crate::*;

const MD5: &str = "d41d8cd98f00b204e9800998ecf8427e";
const OLD_NAME: &str = "00000000000040008000000000000001";

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_is_dropped_with_puts_under_way_leaves_nothing() {
    let (world, store) = World::new(1, TINY).await;
    let (_, files) = stage(&store, "t", Mode::Create, counting(9)).await.unwrap();
    *world.objects.put_delay.lock() = Duration::from_millis(50);
    let mut content = ContentWriter::new(&files);
    content.write("three whole pieces".into()).await.unwrap();
    drop((content, files));
    store.components.backend.settings.writes_in_progress.close();
    store.components.backend.settings.writes_in_progress.wait().await;
    assert_eq!(world.objects.paths("").await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sweep_removes_no_file_that_backsight_did_not_write() {
    let (world, store) = World::new(1, TINY).await;
    let names =
        ["blobs/{}", "blobs/{}-1", "history/{}", "parts/{}.parquet", "segments/{}.parquet", "scratch/{}", "staging/{}"];
    for (name, bytes) in names.into_iter().zip(["", "mine", "PAR1 mine PAR1"].into_iter().cycle()) {
        world.objects.put(&name.replace("{}", MD5).into(), bytes.into()).await.unwrap();
    }
    // Imitate files from the first release of Backsight, whose names lack the hash that identifies a file as
    // Backsight's.
    let (change, _files) = stage(&store, "t", Mode::Create, counting(1)).await.unwrap();
    let part = world.objects.get(&change.parts[0].path()).await.unwrap().bytes().await.unwrap();
    world.objects.put(&format!("parts/{OLD_NAME}.parquet").into(), part.clone().into()).await.unwrap();
    world.objects.put(&format!("parts/{MD5}.parquet").into(), part.into()).await.unwrap();
    world.objects.put(&format!("history/{OLD_NAME}").into(), "mine".into()).await.unwrap();
    let piece = format!("blobs/{OLD_NAME}-0").into();
    world.objects.put(&piece, envelope::seal(&piece, &()).into()).await.unwrap();

    world.wait(WRITER_GRACE);
    assert_eq!(store.upkeep().sweep(Grace::default()).await.unwrap(), 3);
    let left = world.objects.paths("").await;
    assert_eq!(left.iter().filter(|path| path.as_ref().contains(MD5)).count(), names.len());

    let notes = crate::objects::numbered("checkpoints", 1);
    world.objects.put(&notes, "my notes".into()).await.unwrap();
    for _ in 0..12 {
        numbers(&store, Mode::Replace, 1).await.unwrap();
        store.components.log.wait_for_checkpoint().await;
    }
    assert_eq!(world.objects.paths("checkpoints").await[0], notes);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_store_or_backup_is_made_where_a_file_is_in_its_way() {
    let (_world, source) = World::new(1, TINY).await;
    for name in ["parts/notes.txt", "log/app.log", "checkpoints/model/1.pt", "scratch/x", "staging/x", "history"] {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join(name);
        let location = Location::Folder(folder.path().into());
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, "mine").unwrap();
        assert_fails(Store::open_or_create(&location, Settings::default()).await, &format!("it has `{name}`"));
        assert_fails(source.upkeep().back_up(&location).await, &format!("it has `{name}`"));
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);

        fs::rename(&file, folder.path().join("elsewhere")).unwrap();
        Store::open_or_create(&location, Settings::default()).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn processes_that_make_one_store_at_once_all_open_it() {
    for _ in 0..10 {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::Folder(folder.path().join("store"));
        let make = async |_| {
            let store = Store::open_or_create(&location, Settings::default()).await.unwrap();
            numbers(&store, Mode::CreateOrAppend, 1).await.unwrap();
            store.id()
        };
        let ids = futures::future::join_all((0..6).map(make)).await;
        assert!(ids.iter().all(|id| *id == ids[0]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_grace_the_space_of_a_dropped_table_is_freed_at_once() {
    let (world, store) = World::new(1, TINY).await;
    numbers(&store, Mode::Create, 9).await.unwrap();
    numbers(&store, Mode::Drop, 0).await.unwrap();
    store.upkeep().expire(Logseq(2)).await.unwrap();
    store.upkeep().compact(Grace::default()).await.unwrap();
    assert_eq!(world.objects.paths("parts").await.len(), 3);
    store.upkeep().compact(Grace::at_most(Duration::ZERO)).await.unwrap();
    assert_eq!((world.objects.paths("parts").await, store.upkeep().verify().await.unwrap().problems), (vec![], vec![]));
}
