//! Commits that the object store cannot be trusted to keep.

use std::sync::atomic::Ordering::SeqCst;

use super::{TINY, World, assert_fails, commit_one};
use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_was_not_synced_is_acknowledged_by_no_path_until_it_is() {
    let (world, store) = World::new(1, TINY).await;
    let key = Some(WriteKey::new("0123456789abcdef").unwrap());
    let keyed = store.keyed(key.clone());
    let other = world.open().await.keyed(key);
    world.objects.cannot_sync.store(true, SeqCst);
    assert!(matches!(commit_one(&keyed, "a").await, Err(StoreError::InDoubt(_))));
    for store in [&keyed, &other] {
        assert!(matches!(commit_one(store, "a").await, Err(StoreError::Repeated(Logseq(1)))));
        assert_fails(store.committer().landed().await, "cannot be synced");
        assert_fails(store.keyed(None).committer().transact("", |_| Ok(())).await, "cannot be synced");
    }
    assert_fails(commit_one(&store, "b").await, "cannot be synced");

    world.objects.cannot_sync.store(false, SeqCst);
    for store in [&keyed, &other] {
        assert_eq!(store.committer().landed().await.unwrap().unwrap().logseq, Logseq(1));
    }
    assert_eq!(commit_one(&store, "b").await.unwrap(), Logseq(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_checks_and_then_stores_takes_no_commit() {
    let (world, _) = World::new(1, TINY).await;
    world.objects.is_racy.store(true, SeqCst);
    assert_fails(commit_one(&world.open().await, "a").await, "two racing puts-if-absent");
    assert_eq!(world.objects.paths("").await.len(), 1);
}
