//! The store's suite. Most tests build a random history, and compare every snapshot of it with a naive model.

mod back_ends;
mod backups;
mod clocks;
mod conflicts;
mod durability;
mod faults;
mod faulty;
mod features;
mod gaps;
mod indexes;
mod loads;
mod model;
mod reads;
mod space;
mod tables;
mod transactions;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use faulty::Faulty;
use proptest::test_runner::{Config, RngSeed};

use crate::{Clock, Entropy, Location, Machine, Settings, ShardCount, Sizes, Store};

pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

/// Sizes small enough that a few dozen rows exercise spills, segments, checkpoints, pages and compaction.
const TINY: Sizes = Sizes {
    cache_bytes: 1 << 20,
    segment_rows: 12,
    segment_bytes: 1 << 10,
    inline_bytes: 400,
    sort_bytes: 1 << 10,
    content_piece_bytes: 5,
    part_rows: 4,
    checkpoint_slots: 3,
    inline_runs: 3,
    segment_runs: 2,
    recent_commits: 5,
};

/// Gives predictable names, and a machine clock that tests can move.
#[derive(Debug, Default)]
struct Ambient {
    names: Arc<AtomicU64>,
    skew: AtomicI64,
}

impl Clock for Ambient {
    fn now_micros(&self) -> i64 {
        Machine.now_micros() + self.skew.load(SeqCst)
    }
}

impl Entropy for Ambient {
    fn unique_name(&self) -> String {
        format!("{:032x}", self.names.fetch_add(1, SeqCst))
    }
}

/// A store in memory, which any number of pretend processes may open.
struct World {
    objects: Arc<Faulty>,
    environment: Arc<Ambient>,
    sizes: Sizes,
}

impl World {
    async fn new(shards: u32, sizes: Sizes) -> (Self, Store) {
        let world = Self { objects: Arc::new(Faulty::default()), environment: Arc::default(), sizes };
        let store = Store::create(&world.location(), ShardCount::new(shards).unwrap(), world.settings()).await.unwrap();
        (world, store)
    }

    /// An independent copy of the store.
    fn fork(&self) -> Self {
        let environment =
            Ambient { names: self.environment.names.clone(), skew: self.environment.skew.load(SeqCst).into() };
        Self { objects: Arc::new(self.objects.fork()), environment: Arc::new(environment), ..*self }
    }

    fn location(&self) -> Location {
        Location::Custom(self.objects.clone())
    }

    fn settings(&self) -> Settings {
        Settings {
            sizes: self.sizes,
            clock: self.environment.clone(),
            entropy: self.environment.clone(),
            ..Settings::default()
        }
    }

    async fn open(&self) -> Store {
        Store::open(&self.location(), self.settings()).await.unwrap()
    }

    /// Opens the store on a machine whose clock is ahead of the others' by some seconds.
    async fn open_skewed(&self, seconds: i64) -> Store {
        let skew = self.environment.skew.load(SeqCst) + seconds * 1_000_000;
        let clock = Arc::new(Ambient { skew: skew.into(), ..Ambient::default() });
        Store::open(&self.location(), Settings { clock, ..self.settings() }).await.unwrap()
    }

    /// Advances the clocks of the machines and of the store.
    fn wait(&self, duration: Duration) {
        let micros = duration.as_micros() as i64 + 5_000_000;
        self.environment.skew.fetch_add(micros, SeqCst);
        self.objects.skew.fetch_add(micros, SeqCst);
    }
}

/// Commits one artifact.
async fn commit_one(store: &Store, id: &str) -> crate::Result<crate::Logseq> {
    model::load(store, &[vec![model::put(id, 0)]], false).await
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: crate::Result<T>, phrase: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(phrase), "{error}");
}
