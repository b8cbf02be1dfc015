//! Small ledgers, and their results in a form that is easy to compare.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::Int64Type;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use itertools::{Itertools, izip};
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use crate::{Ledger, LedgerBuilder, Netted, NoWorkers, Plan, Result, Workers, solve, solve_task};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

#[derive(Clone, Debug, Default)]
pub struct Row {
    pub amount: i64,
    pub local: i64,
    pub day: Option<i64>,
    pub key: Option<String>,
    pub side: Option<i64>,
    pub memo: Option<String>,
}

pub fn row(amount: i64) -> Row {
    Row { amount, day: Some(0), ..Row::default() }
}

pub fn rows<const N: usize>(amounts: [i64; N]) -> [Row; N] {
    amounts.map(row)
}

impl Row {
    pub fn local(self, local: i64) -> Self {
        Self { local, ..self }
    }

    pub fn day(self, day: impl Into<Option<i64>>) -> Self {
        Self { day: day.into(), ..self }
    }

    pub fn key(self, key: &str) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    pub fn side(self, side: i64) -> Self {
        Self { side: Some(side), ..self }
    }

    pub fn memo(self, memo: &str) -> Self {
        Self { memo: Some(memo.into()), ..self }
    }
}

pub fn plan_json(root: &Value) -> Value {
    let kinds = [("amount", "amount"), ("local", "amount"), ("day", "number"), ("key", "key"), ("memo", "text")];
    json!({
        "columns": kinds.map(|(name, kind)| json!({"name": name, "kind": kind})),
        "derive": [{"name": "side", "value": "amount > 0"}],
        "primary": "amount",
        "root": root,
    })
}

pub fn plan(root: &Value) -> Plan {
    Plan::parse(&plan_json(root).to_string()).unwrap()
}

pub fn batch(rows: &[Row]) -> RecordBatch {
    let integers = |of: fn(&Row) -> Option<i64>| Arc::new(rows.iter().map(of).collect::<Int64Array>()) as ArrayRef;
    let texts = |of: fn(&Row) -> Option<&str>| Arc::new(rows.iter().map(of).collect::<StringArray>()) as ArrayRef;
    RecordBatch::try_from_iter([
        ("amount", integers(|row| Some(row.amount))),
        ("local", integers(|row| Some(row.local))),
        ("day", integers(|row| row.day)),
        ("side", integers(|row| row.side)),
        ("key", texts(|row| row.key.as_deref())),
        ("memo", texts(|row| row.memo.as_deref())),
    ])
    .unwrap()
}

pub fn ledger(plan: &Plan, rows: &[Row], batch_rows: usize) -> Ledger {
    let mut builder = LedgerBuilder::new(plan, &batch(&[]).schema()).unwrap();
    rows.chunks(batch_rows).for_each(|rows| builder.push(&batch(rows)).unwrap());
    builder.finish()
}

pub fn try_net(root: &Value, rows: &[Row]) -> Result<Netted> {
    let plan = plan(root);
    solve(&plan, &ledger(&plan, rows, 8192), &NoWorkers, &|| false)
}

pub fn net(root: Value, rows: &[Row]) -> Netted {
    try_net(&root, rows).unwrap()
}

#[derive(Debug, PartialEq, Eq)]
pub struct Group {
    pub origin: String,
    pub reason: Option<String>,
    /// The id of each row in the group, and the amount that the row contributes.
    pub shares: Vec<(i64, i64)>,
}

impl Group {
    pub fn ids(&self) -> Vec<i64> {
        self.shares.iter().map(|share| share.0).collect()
    }
}

/// Reads the groups from the `groups` and `allocations` output tables, and asserts that the two tables agree.
pub fn groups(netted: &Netted) -> Vec<Group> {
    let integers = |batch: &RecordBatch, name: &str| batch[name].as_primitive::<Int64Type>().values().to_vec();
    let mut shares = netted
        .allocations()
        .map(Result::unwrap)
        .flat_map(|batch| izip!(integers(&batch, "group_id"), integers(&batch, "id"), integers(&batch, "amount")));
    let mut groups = Vec::new();
    for batch in netted.groups().map(Result::unwrap) {
        let origins = batch["origin"].as_string::<i32>();
        let reasons = batch["reason"].as_string::<i32>();
        for (id, size, net, origin, reason) in
            izip!(integers(&batch, "group_id"), integers(&batch, "size"), integers(&batch, "net"), origins, reasons)
        {
            let own = shares.by_ref().take(size as usize).collect_vec();
            assert_eq!(id, groups.len() as i64);
            assert!(own.iter().all(|share| share.0 == id));
            assert_eq!(own.iter().map(|share| i128::from(share.2)).sum::<i128>(), net.into());
            let shares = own.into_iter().map(|share| (share.1, share.2)).collect();
            groups.push(Group { origin: origin.unwrap().into(), reason: reason.map(Into::into), shares });
        }
    }
    assert_eq!(shares.next(), None);
    groups
}

/// Nets `rows` with the operator `root`, and returns the row ids of each group, leaving out the unmatched rows.
pub fn matched(root: Value, rows: &[Row]) -> Vec<Vec<i64>> {
    groups(&net(root, rows)).iter().filter(|group| group.origin != "residual").map(Group::ids).collect()
}

/// Nets `rows` with the operator `root`, and returns the `(row id, amount)` pairs of every group.
pub fn shares(root: Value, rows: &[Row]) -> Vec<Vec<(i64, i64)>> {
    groups(&net(root, rows)).into_iter().map(|group| group.shares).collect()
}

pub const NOTHING: [[i64; 0]; 0] = [];

/// Workers that have their own copy of the plan, and get their tasks as bytes.
pub struct Remote {
    plan: Plan,
    count: usize,
    pub calls: AtomicUsize,
}

impl Remote {
    pub fn new(plan: &Plan, count: usize) -> Self {
        Self { plan: Plan::parse(plan.canonical()).unwrap(), count, calls: AtomicUsize::new(0) }
    }
}

impl Workers for Remote {
    fn count(&self) -> usize {
        self.count
    }

    fn run(&self, tasks: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        self.calls.fetch_add(1, Ordering::Relaxed);
        tasks.iter().map(|task| Ok(send(&solve_task(&self.plan, &send(task), &|| false)?))).collect()
    }
}

fn send(batch: &RecordBatch) -> RecordBatch {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(batch).unwrap();
    StreamReader::try_new(&writer.into_inner().unwrap()[..], None).unwrap().next().unwrap().unwrap()
}
