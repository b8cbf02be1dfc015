//! The simulation's SQL: statements that read and write two tables, and the check that they are serializable.
//!
//! The check replays the statements on a model, one at a time, in commit order. Every row count that a statement
//! returned, and the result of every read, must match the model.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use backsight_client::Client;
use backsight_proto::{QueryRequest, SnapshotRef};
use itertools::Itertools;
use parking_lot::Mutex;
use rand::prelude::*;
use tonic::Code;

use super::super::Calls;
use super::{Totals, World};

const STATEMENTS: usize = 4;
const NAMES: [&str; 2] = ["a", "b"];

/// The rows of each of the two tables. A row holds the name of the statement that wrote it, and the integer column `n`.
type State = [Vec<(String, i64)>; 2];

#[derive(Clone, Copy, Debug)]
enum Kind {
    Append(i64),
    AppendIfAbsent(i64),
    /// Appends a row computed from the other table's row count. If two of these run on different tables and neither
    /// sees the other's row, that is write skew.
    AppendCountOfOther,
    RewriteWithout(i64),
}

#[derive(Clone, Debug)]
struct Statement {
    name: String,
    table: usize,
    kind: Kind,
}

impl Statement {
    fn text(&self) -> String {
        let name = &self.name;
        let table = NAMES[self.table];
        let other = NAMES[1 - self.table];
        match self.kind {
            Kind::Append(n) => format!("INSERT INTO {table} VALUES ('{name}', {n})"),
            Kind::AppendIfAbsent(n) => {
                format!(
                    "INSERT INTO {table} SELECT '{name}', {n} WHERE NOT EXISTS (SELECT 1 FROM {table} WHERE n = {n})"
                )
            }
            Kind::AppendCountOfOther => format!("INSERT INTO {table} SELECT '{name}', 100 + count(*) FROM {other}"),
            Kind::RewriteWithout(n) => {
                format!("CREATE OR REPLACE TABLE {table} AS SELECT * FROM {table} WHERE n <> {n} AND name <> '{name}'")
            }
        }
    }

    /// Applies the statement to the model, and returns how many rows it wrote.
    fn apply(&self, state: &mut State) -> usize {
        let others = state[1 - self.table].len() as i64;
        let rows = &mut state[self.table];
        let n = match self.kind {
            Kind::AppendIfAbsent(n) if rows.iter().any(|row| row.1 == n) => return 0,
            Kind::Append(n) | Kind::AppendIfAbsent(n) => n,
            Kind::AppendCountOfOther => 100 + others,
            Kind::RewriteWithout(n) => {
                rows.retain(|row| row.1 != n);
                return rows.len();
            }
        };
        rows.push((self.name.clone(), n));
        1
    }
}

enum Outcome {
    Acknowledged { rows: usize, logseq: u64 },
    Aborted,
    Unknown,
}

#[derive(Default)]
pub(super) struct Tables {
    /// Each statement and its outcome, keyed by the statement's text, which is also its commit message.
    writes: Mutex<BTreeMap<String, (Statement, Outcome)>>,
    reads: Mutex<Vec<(u64, State)>>,
}

impl Tables {
    pub(super) async fn create(world: &World) -> Self {
        for name in NAMES {
            let create = QueryRequest::sql(format!("CREATE TABLE {name} (name VARCHAR, n BIGINT)"));
            world.clients[0].rows(create).await.unwrap();
        }
        Self::default()
    }

    pub(super) fn wrote(&self, message: &str) -> bool {
        self.writes.lock().contains_key(message)
    }

    pub(super) async fn write(&self, world: &World, writer: u64, mut rng: StdRng) {
        for number in 0..STATEMENTS {
            let n = rng.random_range(0..3);
            let kinds = [Kind::Append(n), Kind::AppendIfAbsent(n), Kind::AppendCountOfOther, Kind::RewriteWithout(n)];
            let kind = *kinds.choose(&mut rng).unwrap();
            let statement = Statement { name: format!("s{writer}.{number}"), table: rng.random_range(0..2), kind };
            let floor = world.acknowledged.load(SeqCst);
            let client = world.clients.choose(&mut rng).unwrap();
            let outcome = match client.rows(QueryRequest::sql(statement.text())).await {
                Err(error) if error.code() == Code::Aborted && !matches!(kind, Kind::Append(_)) => Outcome::Aborted,
                outcome => world.unless_faulted(outcome).map_or(Outcome::Unknown, |reply| {
                    let [rows, logseq] = ["count", "logseq"].map(|name| reply.json()[0][name].as_u64().unwrap());
                    world.acknowledge(&statement.text(), floor, logseq);
                    Outcome::Acknowledged { rows: rows as usize, logseq }
                }),
            };
            self.writes.lock().insert(statement.text(), (statement, outcome));
        }
    }

    pub(super) async fn read(&self, world: &World, client: &Client, past: Option<u64>) {
        let floor = world.acknowledged.load(SeqCst);
        let query = QueryRequest::sql("SELECT 0 AS t, name, n FROM a UNION ALL SELECT 1, name, n FROM b");
        let query = QueryRequest { snapshot: past.map(SnapshotRef::logseq), ..query };
        let Some(rows) = world.unless_faulted(client.rows(query).await) else { return };
        if past.is_none() {
            world.saw(floor, rows.snapshot);
        }
        let mut state = State::default();
        for row in rows.json() {
            let cells = (row["name"].as_str().unwrap().to_owned(), row["n"].as_i64().unwrap());
            state[row["t"].as_u64().unwrap() as usize].push(cells);
        }
        self.reads.lock().push((rows.snapshot, state));
    }

    /// Checks the recorded statements and reads against `log`, which has the message of each commit in order.
    pub(super) fn check(&self, log: &[String], totals: &mut Totals) {
        let writes = self.writes.lock();
        let mut states = vec![State::default()];
        for (text, (_, outcome)) in writes.iter() {
            if let Outcome::Acknowledged { logseq, .. } = outcome {
                assert_eq!(log.get(*logseq as usize - 1), Some(text), "an acknowledged commit is lost");
            }
        }
        for message in log {
            let mut state = states[states.len() - 1].clone();
            if let Some((statement, outcome)) = writes.get(message) {
                let written = statement.apply(&mut state);
                totals.dependent += usize::from(!matches!(statement.kind, Kind::Append(_)));
                match outcome {
                    Outcome::Acknowledged { rows, .. } => assert_eq!(*rows, written, "not serializable: {message}"),
                    Outcome::Aborted => panic!("it was aborted, and landed: {message}"),
                    Outcome::Unknown => totals.unacknowledged += 1,
                }
            }
            states.push(state);
        }
        for (snapshot, state) in self.reads.lock().iter() {
            let before = log[..*snapshot as usize].iter().filter(|message| writes.contains_key(*message)).join("\n");
            assert_eq!(state, &states[*snapshot as usize], "not serializable at snapshot {snapshot}, after:\n{before}");
            totals.reads += 1;
        }
    }
}
