//! Injects a fault at each call to the object store in turn, and damages each object in turn.

use itertools::Itertools;
use object_store::ObjectStoreExt;
use rand::prelude::*;

use super::faulty::Fault;
use super::model::{Model, grow, load, random_commits, read};
use super::{TINY, World};
use crate::limits::{READER_GRACE, WRITER_GRACE};
use crate::*;

const FAULTS: [Fault; 5] = [Fault::Refuse, Fault::FailSync, Fault::LoseReply, Fault::RetryOwnPut, Fault::Crash];
const ROOMY: Sizes = Sizes { segment_rows: 40, segment_bytes: 1 << 20, ..TINY };

async fn history(seed: u64) -> (World, Model, StdRng) {
    let (world, store) = World::new(2, ROOMY).await;
    let mut model = Model::default();
    let mut rng = StdRng::seed_from_u64(seed);
    grow(&store, &mut model, &mut rng, 4).await;
    assert!(store.latest().await.unwrap().index("by_v", Logseq::NEVER).is_ok(), "the seed should make an index");
    store.components.log.wait_for_checkpoint().await;
    (world, model, rng)
}

/// For each call that `act` makes to the object store and each kind of fault, runs `act` on a copy of the world with
/// that fault injected. Then runs `check` on the outcome.
async fn at_each_call(world: &World, act: impl AsyncFn(&Store) -> Result<()>, check: impl AsyncFn(&World, Result<()>)) {
    for fault in FAULTS {
        for call in 0.. {
            let world = world.fork();
            world.objects.plan(call, fault);
            let outcome = match Store::open(&world.location(), world.settings()).await {
                Ok(store) => (act(&store).await, store.components.log.wait_for_checkpoint().await).0,
                Err(error) => Err(error),
            };
            assert!(
                matches!(outcome, Ok(()) | Err(StoreError::Unavailable(_) | StoreError::InDoubt(_))),
                "{fault:?} at {call}: {outcome:?}"
            );
            if !world.objects.heal() {
                assert!(outcome.is_ok() && call > 10);
                break;
            }
            check(&world, outcome).await;
        }
    }
}

async fn assert_sound(world: &World, model: &Model) {
    let store = world.open().await;
    model.assert_matches(&store, Accelerations::default()).await;
    assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_lands_whole_or_not_at_all_whichever_call_fails() {
    let (world, before, mut rng) = history(2).await;
    let commits = random_commits(&mut rng, 3);
    let mut after = before.clone();
    after.load(&commits, true);
    let check = async |world: &World, outcome: Result<()>| {
        let landed = world.open().await.latest().await.unwrap().logseq().0 > before.commits.len() as u64;
        assert!(landed || outcome.is_err(), "an acknowledged load is lost");
        assert!(!landed || matches!(outcome, Ok(()) | Err(StoreError::InDoubt(_))), "a failed load has landed");
        assert_sound(world, if landed { &after } else { &before }).await;
    };
    at_each_call(&world, async |store| load(store, &commits, true).await.map(drop), check).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn compaction_and_sweeping_keep_every_snapshot_whichever_call_fails() {
    let (world, mut model, mut rng) = history(3).await;
    let store = world.open().await;
    store.upkeep().compact(Grace::default()).await.unwrap();
    grow(&store, &mut model, &mut rng, 2).await;
    store.components.log.wait_for_checkpoint().await;
    // Let the grace period for readers pass, so that the sweep under test has replaced files to remove.
    world.wait(READER_GRACE);
    let check = async |world: &World, _| {
        // Whatever the failure left behind must be safe to sweep, too.
        world.wait(WRITER_GRACE);
        world.open().await.upkeep().sweep(Grace::default()).await.unwrap();
        assert_sound(world, &model).await;
    };
    at_each_call(&world, async |store| store.upkeep().compact(Grace::default()).await.map(drop), check).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_names_any_damaged_or_missing_object_and_no_read_is_wrong() {
    let (world, model, mut rng) = history(4).await;
    let at = model.commits.len();
    for path in world.objects.paths("").await {
        for is_missing in [false, true] {
            let world = world.fork();
            let mut bytes = world.objects.get(&path).await.unwrap().bytes().await.unwrap().to_vec();
            *bytes.choose_mut(&mut rng).unwrap() ^= 4;
            match is_missing {
                true => world.objects.delete(&path).await.unwrap(),
                false => drop(world.objects.put(&path, bytes.into()).await.unwrap()),
            }
            let problems = match Store::open(&world.location(), world.settings()).await {
                Err(error) => error.to_string(),
                Ok(store) => {
                    let reader = Reader::new(store.latest().await.unwrap(), Accelerations::default());
                    // Some losses cannot be detected: a checkpoint is optional, and nothing shows that a log was once
                    // longer.
                    if is_missing
                        && (path.as_ref().starts_with("checkpoints") || reader.snapshot().logseq().0 < at as u64)
                    {
                        continue;
                    }
                    match read(&reader, &[Family::Artifacts, Family::Edges], Access::All, &Filter::default()) {
                        Ok(lines) => assert_eq!(lines, model.lines(at, |_, _| true)),
                        Err(error) => assert!(matches!(error, StoreError::Damaged { .. }), "{error}"),
                    }
                    store.upkeep().verify().await.unwrap().problems.iter().join("\n")
                }
            };
            assert!(problems.contains(path.as_ref()), "{path}, missing {is_missing}: {problems}");
        }
    }
}
