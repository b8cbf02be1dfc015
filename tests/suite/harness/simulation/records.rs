//! The simulation's work on records: its loads, reads and jobs, and the check of their results against the log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use backsight_client::Client;
use backsight_proto::flight::{JobInput, JobRequest};
use backsight_proto::{LoadStart, QueryRequest, SnapshotRef};
use parking_lot::Mutex;
use rand::prelude::*;
use serde_json::json;

use super::super::{Calls, plan, request};
use super::{Totals, World};

const WRITES: usize = 8;

/// Maps each artifact id to the name of the write that last set the artifact.
type State = BTreeMap<String, String>;

/// For each id that a write changes, true if the write sets it and false if the write deletes it.
type Changes = BTreeMap<String, bool>;

#[derive(Default)]
pub(super) struct Records {
    /// Maps each write's name, which is also its commit message, to its changes and, if it was acknowledged, its
    /// logseq.
    writes: Mutex<BTreeMap<String, (Changes, Option<u64>)>>,
    /// The snapshot of each read, and what it saw.
    reads: Mutex<Vec<(u64, State)>>,
    /// The id and logseq of each job that was acknowledged.
    jobs: Mutex<Vec<(String, u64)>>,
}

/// Sets every id to a value that the simulation's own writers never use, so that a read from a forked store is
/// detected.
pub(super) async fn write_foreign_values(client: &Client) {
    client.commit((0..40).map(|id| json!({"id": format!("k{id}"), "type": 7, "by": "a stranger"}))).await;
}

impl Records {
    pub(super) async fn write(&self, world: &World, writer: u64, mut rng: StdRng) {
        for number in 0..WRITES {
            let name = format!("w{writer}.{number}");
            let size = *[1, 3, 30].choose(&mut rng).unwrap();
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
            let floor = world.acknowledged.load(SeqCst);
            let mut load = world.clients.choose(&mut rng).unwrap().load(LoadStart {
                message: name.clone(),
                default_type: Some("7".into()),
                ..LoadStart::default()
            });
            let logseq = world
                .unless_faulted(async { load.batch(&rows).await.map(|()| load)?.finish().await }.await)
                .map(|loaded| loaded.logseq);
            logseq.into_iter().for_each(|logseq| world.acknowledge(&name, floor, logseq));
            self.writes.lock().insert(name, (changes, logseq));
        }
    }

    pub(super) async fn read(&self, world: &World, client: &Client, past: Option<u64>) {
        let floor = world.acknowledged.load(SeqCst);
        let operators = json!([
            {"op_type": "SegmentScan", "source": "artifacts", "constraints": {"type_tag": [7]}},
            {"op_type": "TombstoneShadow"},
            {"op_type": "Projection", "projections": ["artifact_id", "attrs"]},
        ]);
        let Some(rows) = world.unless_faulted(
            client.rows(QueryRequest { snapshot: past.map(SnapshotRef::logseq), ..request(plan(operators)) }).await,
        ) else {
            return;
        };
        match past {
            Some(past) => assert_eq!(rows.snapshot, past),
            None => world.saw(floor, rows.snapshot),
        }
        let cells = |at: usize| {
            rows.batches
                .iter()
                .flat_map(move |batch| batch.column(at).as_string::<i32>().iter().flatten().map(str::to_owned))
        };
        let state: State = cells(0).zip(cells(1)).collect();
        assert_eq!(state.len(), rows.count(), "a row came twice");
        self.reads.lock().push((rows.snapshot, state));
    }

    pub(super) async fn net(&self, world: &World, client: &Client, amount: i64) -> Option<()> {
        let ledger = format!("k,amount\na,{amount}\nb,1\na,-{amount}\n");
        let uploaded = world.unless_faulted(client.upload_file("ledger.csv", ledger.as_bytes()).await)?;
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
        let job = world.unless_faulted(client.run_job(&request, |_| ()).await)?;
        world.acknowledge(&format!("Run net job {}", job.id), 0, job.logseq.unwrap());
        self.jobs.lock().push((job.id, job.logseq.unwrap()));
        let sums = QueryRequest::sql(format!(
            "SELECT sum(amount) AS net, count(DISTINCT group_id) AS groups FROM n{amount}_allocations"
        ));
        assert_eq!(world.unless_faulted(client.rows(sums).await)?.json(), [json!({"net": 1, "groups": 2})]);
        Some(())
    }

    /// Checks the recorded writes, jobs and reads against `log`, which has the message of each commit in order.
    pub(super) fn check(&self, log: &[String], totals: &mut Totals) {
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
        totals.unacknowledged +=
            log.iter().filter(|name| writes.get(*name).is_some_and(|(_, logseq)| logseq.is_none())).count();
        totals.jobs += BTreeSet::from_iter(self.jobs.lock().clone()).len();
        totals.reads += reads.len();
    }
}
