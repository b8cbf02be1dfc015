//! Writers, readers, a compactor and jobs, all at once on a cluster over an unreliable store. Then what they saw is
//! checked against the log.
//!
//! The seed decides the work and the faults. It does not decide how threads interleave, so a failure may need several
//! runs of its seed to show again.

mod records;
mod tables;
mod unreliable;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use backsight::node::Node;
use backsight_client::{Client, ClientError, Options};
use backsight_store::{Clock, Location, Machine, Settings, Sizes, Store};
use futures::future::join_all;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use rand::prelude::*;
use records::Records;
use tables::Tables;
use tokio::time::sleep;
use tonic::Code;
use unreliable::{SwitchableStore, UnreliableStore};

use super::{Cluster, Shape, tiny};

const HOUR: i64 = 60 * 60 * 1_000_000;
const SKEWS: [i64; 5] = [0, 25 * HOUR, -25 * HOUR, 365 * 24 * HOUR, -365 * 24 * HOUR];

/// Counts that are summed over some runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub faults: u64,
    pub commits: usize,
    /// The commits whose writer was told that the write had failed.
    pub unacknowledged: usize,
    /// How many commits were made by SQL statements that read a table.
    pub dependent: usize,
    pub reads: usize,
    pub jobs: usize,
}

impl std::fmt::Display for Totals {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { faults, commits, unacknowledged, dependent, reads, jobs } = self;
        write!(
            formatter,
            "{faults} faults and stalls, {commits} commits ({unacknowledged} unacknowledged, {dependent} of writes that \
             read), {reads} reads, {jobs} jobs"
        )
    }
}

/// The extra fault in a run, on top of the failures, stalls, failed syncs and wrong clocks that every run has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scenario {
    Nothing,
    /// Log slots vanish for a while, and some puts of data files report success without storing the file.
    LostObjects,
    /// A fourth node is switched to a copy of the store, and commits are made to that copy, so the two histories
    /// diverge.
    Fork,
    /// The compactor sometimes runs with no grace period, so it deletes files that a reader or writer may still need.
    NoGrace,
}

/// What all the actors of one run share.
struct World {
    store: Arc<UnreliableStore>,
    scenario: Scenario,
    clients: Vec<Client>,
    /// The newest snapshot that any client has been told of.
    acknowledged: AtomicU64,
}

impl World {
    /// The value of a call, or `None` if it failed. Asserts that the injected faults account for any failure.
    #[track_caller]
    fn unless_faulted<T>(&self, outcome: Result<T, ClientError>) -> Option<T> {
        let loses_files = self.scenario != Scenario::Nothing && self.store.is_on.load(SeqCst);
        let check = |error: &ClientError| {
            let is_of_lost_file = matches!(error.code(), Code::DataLoss | Code::NotFound)
                || error.to_string().contains("was removed before");
            assert!(if is_of_lost_file { loses_files } else { error.code() == Code::Unavailable }, "{error}");
        };
        outcome.inspect_err(check).ok()
    }

    /// Records that the write whose message holds `name` was acknowledged. `floor` is the newest logseq that was
    /// acknowledged before the write began.
    fn acknowledge(&self, name: &str, floor: u64, logseq: u64) {
        assert!(logseq > floor, "{name} landed before a commit that it followed");
        assert!(!self.store.has_unsynced(name), "{name} was acknowledged, and would not survive a power cut");
        self.acknowledged.fetch_max(logseq, SeqCst);
    }

    /// Records that a read of the newest snapshot got `snapshot`, so every later read must get at least that. Asserts
    /// that it is no older than `floor`, the newest logseq that any client had been told of before the read began.
    fn saw(&self, floor: u64, snapshot: u64) {
        assert!(snapshot >= floor, "a stale read: {snapshot} after {floor}");
        self.acknowledged.fetch_max(snapshot, SeqCst);
    }
}

/// A clock that is wrong by some microseconds.
#[derive(Debug)]
struct SkewedClock(AtomicI64);

impl Clock for SkewedClock {
    fn now_micros(&self) -> i64 {
        Machine.now_micros() + self.0.load(SeqCst)
    }
}

/// Runs the simulation for each seed, a few at a time, and panics if any run violates a guarantee.
pub async fn run_all(seeds: std::ops::Range<u64>) -> Totals {
    // As an `async` closure, this crashes the incremental builds of rustc 1.95.
    let run = |seed| async move {
        AssertUnwindSafe(run(seed)).catch_unwind().await.unwrap_or_else(|_| panic!("seed {seed} fails"))
    };
    let add = |all: Totals, one: Totals| {
        std::future::ready(Totals {
            faults: all.faults + one.faults,
            commits: all.commits + one.commits,
            unacknowledged: all.unacknowledged + one.unacknowledged,
            dependent: all.dependent + one.dependent,
            reads: all.reads + one.reads,
            jobs: all.jobs + one.jobs,
        })
    };
    stream::iter(seeds).map(run).buffer_unordered(3).fold(Totals::default(), add).await
}

async fn run(seed: u64) -> Totals {
    let rng = |actor: u64| StdRng::seed_from_u64(seed << 8 | actor);
    let scenario = [Scenario::Nothing, Scenario::LostObjects, Scenario::Fork, Scenario::NoGrace][seed as usize % 4];
    let store = Arc::new(UnreliableStore::new(seed));
    let began = Machine.now_micros();
    let switch = Arc::new(SwitchableStore::to(store.clone()));
    let clocks =
        (0..3).map(|node| Arc::new(SkewedClock((*SKEWS.choose(&mut rng(node)).unwrap()).into()))).collect_vec();

    let shape = Shape { sizes: Sizes { part_rows: 1000, ..tiny() }, ..Shape::new(2 + seed as u32 % 3, 3) };
    let settings = Settings { sizes: shape.sizes, ..Settings::default() };
    let machine = |clock: &Arc<SkewedClock>| {
        (Location::Custom(store.clone()), Settings { clock: clock.clone(), ..settings.clone() })
    };
    let mut machines = clocks.iter().map(machine).collect_vec();
    if scenario == Scenario::Fork {
        machines.push((Location::Custom(switch.clone()), settings.clone()));
    }
    let cluster = Cluster::of(machines, shape).await;
    let mut clients = Vec::new();
    for (address, retries) in cluster.addresses.iter().zip([0, 2, 8]) {
        let mut options = Options::default();
        (options.retries, options.first_pause) = (retries, Duration::from_micros(200));
        clients.push(Client::connect_with(address, options).await.unwrap());
    }
    let world = &World { store: store.clone(), scenario, clients, acknowledged: 0.into() };
    let records = &Records::default();
    let tables = &Tables::create(world).await;
    let is_over = &AtomicBool::new(false);

    store.is_on.store(true, SeqCst);
    let write = async {
        tokio::join!(
            join_all((0..2).map(|writer| records.write(world, writer, rng(10 + writer)))),
            join_all((0..3).map(|writer| tables.write(world, writer, rng(20 + writer)))),
            join_all([(1, 5), (2, 5), (2, 6)].map(|(node, amount)| records.net(world, &world.clients[node], amount))),
        );
        is_over.store(true, SeqCst);
    };
    let read = async |mut rng: StdRng| {
        while !is_over.load(SeqCst) {
            let client = world.clients.choose(&mut rng).unwrap();
            let past = rng.random_bool(0.3).then(|| rng.random_range(0..=world.acknowledged.load(SeqCst)));
            if rng.random_bool(0.3) {
                tables.read(world, client, None).await
            } else {
                records.read(world, client, past).await
            }
            sleep(Duration::from_millis(10)).await;
        }
    };
    let keep_up = async |mut rng: StdRng| {
        while !is_over.load(SeqCst) {
            let client = world.clients.choose(&mut rng).unwrap();
            world.unless_faulted(match scenario == Scenario::NoGrace && rng.random_bool(0.3) {
                true => client.compact_with_grace(Duration::ZERO).await,
                false => client.compact().await,
            });
            clocks.choose(&mut rng).unwrap().0.store(*SKEWS.choose(&mut rng).unwrap(), SeqCst);
            sleep(Duration::from_millis(40)).await;
        }
    };
    let inject_scenario = async |mut rng: StdRng| match scenario {
        Scenario::LostObjects => {
            store.swallows_files.store(true, SeqCst);
            while !is_over.load(SeqCst) {
                sleep(Duration::from_millis(rng.random_range(20..120))).await;
                store.lose_slots_for(Duration::from_millis(rng.random_range(5..30))).await;
            }
        }
        Scenario::Fork => {
            sleep(Duration::from_millis(rng.random_range(0..150))).await;
            let copy = Location::Custom(switch.fork(&store));
            let rogue = Store::open(&copy, settings.clone()).await.unwrap();
            let rogue = Node::new(rogue, "rogue", Vec::new(), shape.limits).unwrap().client();
            while !is_over.load(SeqCst) {
                records::write_foreign_values(&rogue).await;
                sleep(Duration::from_millis(10)).await;
            }
        }
        Scenario::Nothing | Scenario::NoGrace => {}
    };
    tokio::join!(write, read(rng(30)), read(rng(31)), keep_up(rng(40)), inject_scenario(rng(50)));
    store.is_on.store(false, SeqCst);

    // A new node, with nothing cached, reads every snapshot.
    let fresh_node = cluster.embedded().await;
    let log: Vec<_> = fresh_node.log(None).await.unwrap().try_collect().await.unwrap();
    for commit in &log {
        records.read(world, &fresh_node, Some(commit.logseq)).await;
        if tables.wrote(&commit.message) {
            tables.read(world, &fresh_node, Some(commit.logseq)).await;
        }
    }
    assert!(log.iter().map(|commit| commit.logseq).eq(1..=log.len() as u64), "the log has a gap");
    assert!(log.is_sorted_by(|a, b| a.time_micros < b.time_micros));
    let true_times = began - HOUR / 60..Machine.now_micros() + HOUR / 60;
    assert!(
        log.iter().all(|commit| true_times.contains(&commit.time_micros)),
        "a commit has the time of a wrong clock"
    );
    assert_eq!(fresh_node.verify().await.unwrap().problems, [""; 0]);

    let log = log.into_iter().map(|commit| commit.message).collect_vec();
    assert!(log.iter().all_unique(), "something landed twice: {log:?}");
    let mut totals = Totals { faults: store.faults.load(SeqCst), commits: log.len(), ..Totals::default() };
    records.check(&log, &mut totals);
    tables.check(&log, &mut totals);
    totals
}
