//! Writers, readers, a compactor and jobs, all at once on three nodes over an unreliable store. Then the history that
//! they saw is checked against the log.
//!
//! The seed decides the work and the faults. It does not decide how threads interleave, so a failure may need several
//! runs of its seed to show again.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use backsight_client::{Client, ClientError, Options};
use backsight_proto::flight::{JobInput, JobRequest};
use backsight_proto::{LoadStart, QueryRequest, SnapshotRef};
use backsight_store::Location;
use futures::future::join_all;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use rand::prelude::*;
use serde_json::json;
use tonic::Code;

use super::unreliable::Unreliable;
use super::{Calls, Cluster, Shape, plan, request, tiny};

const WRITERS: u64 = 3;
const WRITES: usize = 8;

/// For each id, the write that last set it.
type State = BTreeMap<String, String>;

/// Ids that a write sets, or deletes.
type Changes = BTreeMap<String, bool>;

#[derive(Default)]
struct History {
    /// By the write's name, which is its message: its changes, and its logseq if it was acknowledged.
    writes: Mutex<BTreeMap<String, (Changes, Option<u64>)>>,
    /// The snapshot of each read, and what it saw.
    reads: Mutex<Vec<(u64, State)>>,
    /// The id and logseq of each job that was acknowledged.
    jobs: Mutex<Vec<(String, u64)>>,
    acknowledged: AtomicU64,
}

/// What some runs came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub faults: u64,
    pub commits: usize,
    /// Of those, the ones whose writer was told that it had failed.
    pub unacknowledged: usize,
    pub reads: usize,
    pub jobs: usize,
}

impl std::fmt::Display for Totals {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { faults, commits, unacknowledged, reads, jobs } = self;
        write!(
            formatter,
            "{faults} faults and stalls, {commits} commits ({unacknowledged} unacknowledged), {reads} reads, {jobs} jobs"
        )
    }
}

/// The store may make any call fail, but only as unavailable.
#[track_caller]
fn unless_unavailable<T>(outcome: Result<T, ClientError>) -> Option<T> {
    outcome.inspect_err(|error| assert_eq!(error.code(), Code::Unavailable, "{error}")).ok()
}

impl History {
    async fn write(&self, clients: &[Client], writer: u64, mut rng: StdRng) {
        for number in 0..WRITES {
            let (name, size) = (format!("w{writer}.{number}"), *[1, 3, 30].choose(&mut rng).unwrap());
            let changes: Changes =
                (0..size).map(|_| (format!("k{}", rng.random_range(0..40)), rng.random_ratio(3, 4))).collect();
            let column = |cell: &dyn Fn((&String, &bool)) -> String| {
                Arc::new(StringArray::from_iter_values(changes.iter().map(cell))) as ArrayRef
            };
            let op = column(&|(_, is_set)| if *is_set { "put" } else { "delete" }.into());
            let rows = RecordBatch::try_from_iter([
                ("id", column(&|(id, _)| id.clone())),
                ("op", op),
                ("by", column(&|_| name.clone())),
            ])
            .unwrap();
            let floor = self.acknowledged.load(SeqCst);
            let mut load = clients.choose(&mut rng).unwrap().load(LoadStart {
                message: name.clone(),
                default_type: Some("7".into()),
                ..LoadStart::default()
            });
            let logseq = unless_unavailable(async { load.batch(&rows).await.map(|()| load)?.finish().await }.await)
                .map(|loaded| loaded.logseq);
            assert!(logseq.is_none_or(|logseq| logseq > floor), "{name} landed before a commit that it followed");
            self.acknowledged.fetch_max(logseq.unwrap_or(0), SeqCst);
            self.writes.lock().insert(name, (changes, logseq));
        }
    }

    async fn read(&self, client: &Client, past: Option<u64>) {
        let floor = self.acknowledged.load(SeqCst);
        let operators = json!([
            {"op_type": "SegmentScan", "source": "artifacts", "constraints": {"type_tag": [7]}},
            {"op_type": "TombstoneShadow"},
            {"op_type": "Projection", "projections": ["artifact_id", "attrs"]},
        ]);
        let Some(rows) = unless_unavailable(
            client.rows(QueryRequest { snapshot: past.map(SnapshotRef::logseq), ..request(plan(operators)) }).await,
        ) else {
            return;
        };
        assert!(
            past.map_or(rows.snapshot >= floor, |past| rows.snapshot == past),
            "a stale read: {} after {floor}",
            rows.snapshot
        );
        // What one reader has seen, every later one must.
        self.acknowledged.fetch_max(rows.snapshot, SeqCst);
        let cells = |at: usize| {
            rows.batches
                .iter()
                .flat_map(move |batch| batch.column(at).as_string::<i32>().iter().flatten().map(str::to_owned))
        };
        let state: State = cells(0).zip(cells(1)).collect();
        assert_eq!(state.len(), rows.count(), "a row came twice");
        self.reads.lock().push((rows.snapshot, state));
    }

    async fn net(&self, client: &Client, amount: i64) -> Option<()> {
        let ledger = format!("k,amount\na,{amount}\nb,1\na,-{amount}\n");
        let uploaded = unless_unavailable(client.upload_file("ledger.csv", ledger.as_bytes()).await)?;
        let columns = json!([{"name": "k", "kind": "key"}, {"name": "amount", "kind": "amount", "scale": 0}]);
        let plan = json!({"columns": columns, "primary": "amount", "root": {"op": "partition", "by": "k", "inner": {"op": "exact"}}});
        let parameters = json!({"plan": plan.to_string(), "reports": false}).as_object()?.clone();
        let inputs = [("ledger".to_owned(), vec![JobInput::Upload(uploaded.upload)])].into();
        let request = JobRequest {
            kind: "net".into(),
            parameters,
            inputs,
            name: Some(format!("n{amount}")),
            ..JobRequest::default()
        };
        let job = unless_unavailable(client.run_job(&request, |_| ()).await)?;
        self.jobs.lock().push((job.id, job.logseq.unwrap()));
        let sums = QueryRequest::sql(format!(
            "SELECT sum(amount) AS net, count(DISTINCT group_id) AS groups FROM n{amount}_allocations"
        ));
        assert_eq!(unless_unavailable(client.rows(sums).await)?.json(), [json!({"net": 1, "groups": 2})]);
        Some(())
    }

    /// `log` has the message of each commit.
    fn check(&self, log: &[String]) -> Totals {
        assert!(log.iter().all_unique(), "something landed twice: {log:?}");
        let writes = self.writes.lock();
        for (name, logseq) in writes.iter().filter_map(|(name, (_, logseq))| Some((name, (*logseq)?))) {
            assert_eq!(log.get(logseq as usize - 1), Some(name), "an acknowledged commit is lost");
        }
        for (id, logseq) in self.jobs.lock().iter() {
            assert_eq!(log[*logseq as usize - 1], format!("Run net job {id}"));
        }
        let mut states = vec![State::new()];
        for message in log {
            let mut state = states[states.len() - 1].clone();
            for (id, is_set) in writes.get(message).map(|(changes, _)| changes).into_iter().flatten() {
                drop(if *is_set {
                    state.insert(id.clone(), json!({"by": message}).to_string())
                } else {
                    state.remove(id)
                });
            }
            states.push(state);
        }
        let reads = self.reads.lock();
        reads
            .iter()
            .for_each(|(snapshot, state)| assert_eq!(state, &states[*snapshot as usize], "at snapshot {snapshot}"));
        let unacknowledged =
            log.iter().filter(|name| writes.get(*name).is_some_and(|(_, logseq)| logseq.is_none())).count();
        let jobs = BTreeSet::from_iter(self.jobs.lock().clone()).len();
        Totals { faults: 0, commits: log.len(), unacknowledged, reads: reads.len(), jobs }
    }
}

/// Runs some seeds, a few at a time, and panics if a promise is broken.
pub async fn run_all(seeds: std::ops::Range<u64>) -> Totals {
    let run =
        async |seed| AssertUnwindSafe(run(seed)).catch_unwind().await.unwrap_or_else(|_| panic!("seed {seed} fails"));
    let add = async |all: Totals, one: Totals| Totals {
        faults: all.faults + one.faults,
        commits: all.commits + one.commits,
        unacknowledged: all.unacknowledged + one.unacknowledged,
        reads: all.reads + one.reads,
        jobs: all.jobs + one.jobs,
    };
    stream::iter(seeds).map(run).buffer_unordered(2).fold(Totals::default(), add).await
}

async fn run(seed: u64) -> Totals {
    let (store, history) = (Arc::new(Unreliable::new(seed)), &History::default());
    let sizes = backsight_store::Sizes { part_rows: 1000, ..tiny() };
    let cluster =
        Cluster::at(Location::Custom(store.clone()), Shape { sizes, ..Shape::new(1 + seed as u32 % 3, 3) }).await;
    let mut clients = Vec::new();
    for (address, retries) in cluster.addresses.iter().zip([0, 2, 8]) {
        let mut options = Options::default();
        (options.retries, options.first_pause) = (retries, Duration::from_micros(200));
        clients.push(Client::connect_with(address, options).await.unwrap());
    }
    let (clients, rng) = (&clients, |actor: u64| StdRng::seed_from_u64(seed << 8 | actor));
    let is_writing = || history.writes.lock().len() < WRITERS as usize * WRITES;

    store.is_on.store(true, SeqCst);
    let read = async |mut rng: StdRng| {
        while is_writing() {
            let past = rng.random_bool(0.3).then(|| rng.random_range(0..=history.acknowledged.load(SeqCst)));
            history.read(clients.choose(&mut rng).unwrap(), past).await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let compact = async |mut rng: StdRng| {
        while is_writing() {
            unless_unavailable(clients.choose(&mut rng).unwrap().compact().await);
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
    };
    tokio::join!(
        join_all((0..WRITERS).map(|writer| history.write(clients, writer, rng(writer)))),
        join_all([10, 11].map(|actor| read(rng(actor)))),
        compact(rng(20)),
        join_all([(1, 5), (2, 5), (2, 6)].map(|(node, amount)| history.net(&clients[node], amount))),
    );
    store.is_on.store(false, SeqCst);

    // A node that has seen none of it reads every snapshot.
    let witness = cluster.embedded().await;
    let newest = witness.status().await.unwrap().logseq;
    for snapshot in 0..=newest {
        history.read(&witness, Some(snapshot)).await;
    }
    let log: Vec<_> = witness.log(None).await.unwrap().try_collect().await.unwrap();
    assert!(log.iter().map(|commit| commit.logseq).eq(1..=log.len() as u64), "the log has a gap");
    assert!(log.is_sorted_by(|a, b| a.time_micros < b.time_micros));
    assert_eq!(witness.verify().await.unwrap().problems, [""; 0]);
    Totals {
        faults: store.faults.load(SeqCst),
        ..history.check(&log.into_iter().map(|commit| commit.message).collect_vec())
    }
}
