//! Helpers that load text and run queries through a client, and turn the results into text.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use backsight_client::{Client, ClientError};
use backsight_intake::{Places, ReadOptions, Reader};
use backsight_output::{Format, Output};
use backsight_proto::query_request::Query;
use backsight_proto::{LoadStart, QueryRequest};
use itertools::Itertools;
use serde_json::value::RawValue;
use serde_json::{Value, json};

/// Builds a plan's JSON from a list of operators. An operator with no `op_id` is numbered by its position, from 1. If
/// it also has no `inputs` and is not a scan, its input is the operator before it.
pub fn plan(operators: Value) -> Value {
    let Value::Array(mut operators) = operators else { panic!("operators come in a list") };
    for (before, operator) in operators.iter_mut().enumerate().filter(|(_, operator)| operator.get("op_id").is_none()) {
        operator["op_id"] = json!(before + 1);
        if before > 0 && operator.get("inputs").is_none() && operator["op_type"] != "SegmentScan" {
            operator["inputs"] = json!([before]);
        }
    }
    json!({"plan_version": 1, "operators": operators})
}

/// A request to run a plan's JSON.
pub fn request(plan: impl ToString) -> QueryRequest {
    QueryRequest { query: Some(Query::PlanJson(plan.to_string())), ..QueryRequest::default() }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"))).collect()
}

/// A whole result, or one page.
#[derive(Clone, Debug)]
pub struct QueryResult {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    pub snapshot: u64,
    pub warnings: Vec<String>,
    pub cursor: Option<String>,
}

impl QueryResult {
    /// What the command would print in a text format.
    pub fn text(&self, format: Format) -> String {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("rows");
        let mut output = Output::open(format, Some(&path), self.schema.clone()).unwrap();
        self.batches.iter().for_each(|batch| output.write(batch).unwrap());
        output.finish().unwrap();
        std::fs::read_to_string(path).unwrap()
    }

    /// Returns one JSON object per row, as `--format jsonl` prints them.
    pub fn json(&self) -> Vec<Value> {
        json_lines(&self.text(Format::Jsonl))
    }

    /// Formats the result as a line of column names followed by a line per row. Cells are JSON, except that a one-word
    /// string has no quotes.
    pub fn table(&self) -> String {
        let names = self.schema.fields().iter().map(|field| field.name().as_str()).collect_vec();
        let line = |line: &str| {
            let cells: BTreeMap<String, &RawValue> = serde_json::from_str(line).unwrap();
            let cell = |name: &&str| match cells[*name].get() {
                text if text == "\"\"" || text.contains(' ') => text,
                text => text.trim_matches('"'),
            };
            names.iter().map(cell).join(" ")
        };
        [names.join(" ")].into_iter().chain(self.text(Format::Jsonl).lines().map(line)).join("\n")
    }

    pub fn count(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }
}

pub trait Calls {
    /// Runs a query to its end.
    async fn rows(&self, request: QueryRequest) -> Result<QueryResult, ClientError>;

    /// Loads the text of a CSV or JSON Lines file, and returns the last logseq.
    async fn load_text(&self, start: LoadStart, text: &str) -> Result<u64, ClientError>;

    /// Commits rows, each an object with the columns of a load file.
    async fn commit(&self, rows: impl IntoIterator<Item = Value>) -> u64 {
        let text: String = rows.into_iter().map(|row| format!("{row}\n")).collect();
        self.load_text(LoadStart::default(), &text).await.unwrap()
    }
}

impl Calls for Client {
    async fn rows(&self, request: QueryRequest) -> Result<QueryResult, ClientError> {
        let mut answer = self.query(request).await?;
        Ok(QueryResult {
            batches: answer.collect().await?,
            schema: answer.schema(),
            snapshot: answer.snapshot(),
            warnings: answer.warnings().to_vec(),
            cursor: answer.cursor().map(str::to_owned),
        })
    }

    async fn load_text(&self, start: LoadStart, text: &str) -> Result<u64, ClientError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let mut load = self.load(start);
        for chunk in Reader::open(file.path(), &ReadOptions::default()).unwrap() {
            let chunk = chunk.unwrap();
            let (lines, before) = match chunk.places {
                Places::Lines(lines) => (lines, 0),
                Places::Rows { before } => (Vec::new(), before),
            };
            load.rows("input", &chunk.batch, lines, before).await?;
        }
        Ok(load.finish().await?.logseq)
    }
}
