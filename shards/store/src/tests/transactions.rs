use futures::future::try_join_all;

use super::{TINY, World};
use crate::{ArtifactState, Identity, Loaded, Logseq, Record, Result, Store, StoreError, TypeRef};

/// Increments a counter, which is stored as the length of a memo, unless the counter has reached `most`.
async fn count(store: &Store, most: usize) -> Result<Loaded> {
    let add = move |transaction: &mut crate::Transaction<'_>| {
        let count = transaction.artifact("counter")?.unwrap_or_default().memo.len();
        let noted = ArtifactState { attrs: format!(r#"{{"n":{}}}"#, count + 1), memo: vec![0; count + 1].into() };
        if count < most { transaction.put_artifact("counter", "count", &noted) } else { Ok(()) }
    };
    store.committer().transact("", add).await
}

async fn expect(store: &Store, attrs: &'static str, memo: usize) {
    let check = move |transaction: &mut crate::Transaction<'_>| {
        let noted = transaction.artifact("counter")?.unwrap_or_default();
        assert_eq!((noted.attrs.as_str(), noted.memo.len()), (attrs, memo));
        Ok(())
    };
    assert_eq!(store.committer().transact("", check).await.unwrap().commits, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_transactions_lose_no_update_and_idle_ones_take_no_logseq() {
    let (world, first) = World::new(3, TINY).await;
    let stores = [first, world.open().await, world.open().await];
    let loaded = try_join_all(stores.iter().cycle().take(30).map(|store| count(store, 20))).await.unwrap();
    assert_eq!(loaded.iter().map(|loaded| loaded.commits).sum::<u64>(), 20);
    assert!(loaded.iter().all(|loaded| loaded.commits == 1 || loaded.logseq == Logseq(20)));
    stores[0].upkeep().compact(crate::Grace::default()).await.unwrap();
    expect(&world.open().await, r#"{"n":20}"#, 20).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_memo_outlasts_a_load_but_not_a_delete() {
    let (_world, store) = World::new(2, TINY).await;
    count(&store, 1).await.unwrap();
    for (delete, attrs, memo) in [(false, r#"{"a":1}"#, 1), (true, "", 0), (false, r#"{"a":2}"#, 0)] {
        let mut load = store.committer().begin_load("", false).unwrap();
        let identity = Identity::Artifact { id: "counter" };
        load.push(Record { identity, type_ref: TypeRef::Name("count"), delete, attrs, content: None }).unwrap();
        load.commit().await.unwrap();
        expect(&store, attrs, memo).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_sees_only_visible_edges_of_the_type() {
    let (_world, store) = World::new(2, TINY).await;
    let edges = [["a", "uses", "b"], ["a", "uses", "c"], ["a", "uses", "d"], ["a", "cites", "e"], ["f", "uses", "b"]];
    store.committer().transact("", move |t| edges.iter().try_for_each(|edge| t.put_edge(*edge, false))).await.unwrap();
    store.committer().transact("", |t| t.put_edge(["a", "uses", "c"], true)).await.unwrap();
    let check = store.committer().transact("", |t| {
        assert_eq!([t.successors("a", "uses")?, t.predecessors("b", "uses")?], [["b", "d"], ["a", "f"]]);
        assert!(t.successors("a", "unknown")?.is_empty());
        Ok(())
    });
    check.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_fails_commits_nothing() {
    let (_world, store) = World::new(2, TINY).await;
    let failed = store
        .committer()
        .transact("", |t| t.put_edge(["a", "uses", "b"], false).and(Err(StoreError::Exists("no".into()))));
    assert_eq!(failed.await.unwrap_err().to_string(), "no");
    assert_eq!(store.latest().await.unwrap().logseq(), Logseq(0));
}
