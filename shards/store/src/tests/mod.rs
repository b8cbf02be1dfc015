//! The store's suite. Most tests build a random history, and compare every snapshot of it with a naive model.

mod back_ends;
mod faults;
mod faulty;
mod indexes;
mod loads;
mod model;
mod reads;
mod tables;
mod transactions;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use faulty::Faulty;
use object_store::memory::InMemory;
use proptest::test_runner::{Config, RngSeed};

use crate::{Clock, Entropy, Location, Machine, Settings, ShardCount, Sizes, Store};

pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

/// Small enough that a few dozen rows reach spills, segments, checkpoints, pages and compaction.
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

/// Names in sequence, and a clock that can be moved. It starts at the real time, which dates the stored objects.
#[derive(Debug, Default)]
struct Ambient {
    names: AtomicU64,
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
    ambient: Arc<Ambient>,
    sizes: Sizes,
}

impl World {
    async fn new(shards: u32, sizes: Sizes) -> (Self, Store) {
        let world = Self { objects: Arc::new(Faulty::new(InMemory::new())), ambient: Arc::default(), sizes };
        let store = Store::create(&world.location(), ShardCount::new(shards).unwrap(), world.settings()).await.unwrap();
        (world, store)
    }

    /// A copy that goes its own way.
    fn fork(&self) -> Self {
        Self { objects: Arc::new(Faulty::new(self.objects.inner.fork())), ambient: self.ambient.clone(), ..*self }
    }

    fn location(&self) -> Location {
        Location::Custom(self.objects.clone())
    }

    fn settings(&self) -> Settings {
        Settings { sizes: self.sizes, clock: self.ambient.clone(), entropy: self.ambient.clone() }
    }

    async fn open(&self) -> Store {
        Store::open(&self.location(), self.settings()).await.unwrap()
    }

    fn wait(&self, duration: Duration) {
        self.ambient.skew.fetch_add(duration.as_micros() as i64 + 1_000_000, SeqCst);
    }
}
