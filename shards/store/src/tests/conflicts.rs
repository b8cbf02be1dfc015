//! Writes that depend on what they read, and the leases that let them finish.

use std::time::Duration;

use arrow::array::StringArray;

use super::tables::{column, counting, numbers, stage};
use super::{TINY, World, commit_one};
use crate::table::{Mode, TableChange};
use crate::*;

const LONG: Duration = Duration::from_secs(60);

async fn reads(store: &Store, add: impl Fn(&mut ReadSet)) -> ReadSet {
    let mut reads = ReadSet::new(store.latest().await.unwrap().logseq());
    add(&mut reads);
    reads
}

async fn write(store: &Store, table: &str, reads: Option<ReadSet>, lease: Option<Lease>) -> Result<Logseq> {
    let (change, files) = stage(store, table, Mode::CreateOrAppend, counting(1)).await?;
    TableChange { reads, lease, ..change }.commit(&files).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_conflicts_with_exactly_the_commits_that_change_what_it_read() {
    let kinds: [fn(&mut ReadSet); 4] =
        [|_| (), |reads| reads.add_columns("T"), |reads| reads.add_rows("T"), ReadSet::add_everything];
    for (rival, conflicts) in [
        ("nothing", [false, false, false, false]),
        ("upkeep", [false, false, false, false]),
        ("a load", [false, false, false, true]),
        ("another table", [false, false, false, true]),
        ("an append", [false, false, true, true]),
        ("the same columns", [false, false, true, true]),
        ("other columns", [false, true, true, true]),
        ("a drop", [false, true, true, true]),
    ] {
        for (add, conflicts) in kinds.into_iter().zip(conflicts) {
            let (world, store) = World::new(1, TINY).await;
            numbers(&store, Mode::Create, 1).await.unwrap();
            let reads = reads(&store, add).await;
            let other = world.open().await;
            match rival {
                "nothing" => {}
                "upkeep" => drop(other.upkeep().compact(Grace::default()).await.unwrap()),
                "a load" => drop(commit_one(&other, "a").await.unwrap()),
                "another table" => drop(write(&other, "v", None, None).await.unwrap()),
                "an append" => drop(numbers(&other, Mode::Append, 1).await.unwrap()),
                "the same columns" => drop(numbers(&other, Mode::Replace, 0).await.unwrap()),
                "a drop" => drop(numbers(&other, Mode::Drop, 0).await.unwrap()),
                _ => {
                    let text = column(StringArray::from(vec!["x"]));
                    let (change, files) = stage(&other, "t", Mode::Replace, text).await.unwrap();
                    change.commit(&files).await.unwrap();
                }
            }
            let parts = world.objects.paths("parts").await.len();
            match write(&store, "u", Some(reads), None).await {
                Err(StoreError::Conflict(_)) if conflicts => {
                    assert_eq!(world.objects.paths("parts").await.len(), parts)
                }
                Ok(_) if !conflicts => {}
                other => panic!("after {rival}: {other:?}"),
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn of_writes_that_share_a_slot_and_read_each_other_only_the_first_lands() {
    let (_world, store) = World::new(1, TINY).await;
    let of_t = reads(&store, |reads| reads.add_rows("t")).await;
    let of_u = reads(&store, |reads| reads.add_rows("u")).await;
    let turn = store.committer().queue.turn().await;
    let release = async {
        while store.committer().queue.len() < 2 {
            tokio::task::yield_now().await;
        }
        drop(turn);
    };
    let (a, b, ()) = tokio::join!(write(&store, "u", Some(of_t), None), write(&store, "t", Some(of_u), None), release);
    assert!(matches!((a, b), (Ok(_), Err(StoreError::Conflict(_))) | (Err(StoreError::Conflict(_)), Ok(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_tables_whose_names_differ_in_case_alone_cannot_be_made_by_a_race() {
    let (_world, store) = World::new(1, TINY).await;
    let (change, files) = stage(&store, "T", Mode::Create, counting(1)).await.unwrap();
    numbers(&store, Mode::Create, 1).await.unwrap();
    assert!(matches!(change.commit(&files).await, Err(StoreError::Exists(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_holds_back_only_the_writes_in_its_way_until_it_is_used_dropped_or_over() {
    for ending in ["used", "dropped", "over"] {
        let (world, store) = World::new(1, TINY).await;
        let reads = reads(&store, |reads| reads.add_rows("t")).await;
        let lease = Lease::take(&store, &reads, LONG).await.unwrap();
        // Commit enough to trigger a checkpoint, so that the next process learns of the lease from that checkpoint.
        for _ in 0..4 {
            write(&store, "other", None, None).await.unwrap();
            store.components.log.wait_for_checkpoint().await;
        }
        let other = world.open().await;
        let mut held = Box::pin(write(&other, "t", None, None));
        assert!(tokio::time::timeout(Duration::from_millis(100), &mut held).await.is_err());
        match ending {
            "used" => assert_eq!(write(&store, "u", Some(reads), Some(lease)).await.unwrap(), Logseq(5)),
            "dropped" => drop(lease),
            _ => {
                world.wait(LONG);
                std::mem::forget(lease);
            }
        }
        tokio::time::timeout(LONG / 2, held).await.expect(ending).unwrap();
        assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_is_given_up_while_it_waits_for_a_lease_never_lands() {
    let (world, store) = World::new(1, TINY).await;
    let lease = Lease::take(&store, &reads(&store, ReadSet::add_everything).await, LONG).await.unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(100), write(&store, "t", None, None)).await.is_err());
    drop(lease);
    store.components.backend.settings.writes_in_progress.close();
    store.components.backend.settings.writes_in_progress.wait().await;
    assert_eq!((store.latest().await.unwrap().logseq(), world.objects.paths("parts").await), (Logseq(0), vec![]));
}
