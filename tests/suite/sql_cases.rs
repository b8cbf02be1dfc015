//! Runs the `sqllogictest` files in `tests/sql` in each configuration of the [`Matrix`]. All configurations must give
//! the same bytes.
//!
//! The runner adds two statements that are not SQL. `LOAD` is followed by lines of CSV or JSON, which are split into
//! commits by their `commit` column. `INDEX NAME TYPE COMPONENTS` creates an index.

use std::path::Path;
use std::sync::Arc;

use backsight_client::ClientError;
use backsight_output::Format;
use backsight_planner::first_word;
use backsight_proto::{CreateIndexRequest, LoadStart, QueryRequest};
use itertools::Itertools;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};

use crate::harness::{Calls, Matrix, QueryResult};

#[tokio::test(flavor = "multi_thread")]
async fn every_case_holds_however_it_is_run() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/sql");
    let mut failures = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).sorted() {
        let matrix = Arc::new(Matrix::start().await);
        let mut runner = Runner::new(|| std::future::ready(Ok(MatrixRunner { matrix: Arc::clone(&matrix), turn: 0 })));
        let records: Vec<Record<DefaultColumnType>> = sqllogictest::parse_file(&path).unwrap();
        for record in records {
            failures.extend(runner.run_async(record).await.err().map(|error| error.display(false).to_string()));
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

struct MatrixRunner {
    matrix: Arc<Matrix>,
    turn: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Refused(String);

/// Converts a client error for the test runner. Only an error in the user's input can satisfy a case that expects an
/// error. Any other error is turned into a row that no case expects, so that the case fails.
fn refusal(way: &str, error: &ClientError) -> Result<DBOutput<DefaultColumnType>, Refused> {
    if error.is_input() {
        Err(Refused(error.to_string()))
    } else {
        surprise(format!("{way}: {:?}: {error}", error.code()))
    }
}

fn surprise(text: String) -> Result<DBOutput<DefaultColumnType>, Refused> {
    Ok(DBOutput::Rows { types: vec![DefaultColumnType::Text], rows: vec![vec![text]] })
}

#[async_trait::async_trait]
impl AsyncDB for MatrixRunner {
    type Error = Refused;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Refused> {
        self.turn += 1;
        if !["LOAD", "INDEX", "CREATE", "INSERT", "DROP"].contains(&first_word(sql).as_str()) {
            return self.query(sql).await;
        }
        let mut outcomes = Vec::new();
        for writer in self.matrix.writers(self.turn).collect_vec() {
            outcomes.push(match sql.splitn(4, ' ').collect_vec()[..] {
                _ if sql.starts_with("LOAD") => {
                    let start = LoadStart { commit_by: Some("commit".into()), ..LoadStart::default() };
                    writer.load_text(start, sql["LOAD".len()..].trim()).await.map(|_| 0)
                }
                ["INDEX", name, of_type, on] => {
                    let name = name.into();
                    let r#type = of_type.into();
                    let on = on.into();
                    writer.create_index(CreateIndexRequest { name, r#type, on, unique: false }).await.map(|_| 0)
                }
                _ => writer.rows(QueryRequest::sql(sql)).await.map(|rows| rows.json()[0]["count"].as_u64().unwrap()),
            });
        }
        assert!(outcomes.iter().map(|outcome| outcome.as_ref().ok()).all_equal(), "{sql}: {outcomes:?}");
        match &outcomes[0] {
            Ok(count) => Ok(DBOutput::StatementComplete(*count)),
            Err(error) if error.is_input() => Err(Refused(error.to_string())),
            Err(error) => panic!("{sql}: {error}"),
        }
    }

    async fn shutdown(&mut self) {}
}

impl MatrixRunner {
    async fn query(&self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Refused> {
        let answers = self.matrix.ask(&QueryRequest::sql(sql), self.turn).await;
        let bytes = |answer: &Result<QueryResult, ClientError>| match answer {
            Ok(rows) => Ok((rows.schema.clone(), rows.text(Format::Jsonl))),
            Err(error) => Err(error.code()),
        };
        let (first_way, first) = &answers[0];
        if let Some((way, other)) = answers.iter().find(|(_, other)| bytes(other) != bytes(first)) {
            let show = |answer: &Result<QueryResult, ClientError>| {
                answer.as_ref().map_or_else(ToString::to_string, QueryResult::table)
            };
            return surprise(format!("{first_way}: {} <> {way}: {}", show(first), show(other)));
        }
        match first {
            Ok(rows) => {
                let types = vec![DefaultColumnType::Any; rows.schema.fields().len()];
                Ok(DBOutput::Rows {
                    types,
                    rows: rows.table().lines().skip(1).map(|row| vec![row.to_owned()]).collect(),
                })
            }
            Err(error) => refusal(first_way, error),
        }
    }
}
