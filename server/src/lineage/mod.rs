//! The queries behind the lineage page, and behind the pictures that `trace` draws.
//!
//! Each query is an ordinary plan that is sent through a [`Client`], so the page and `trace` get the same answers under
//! the same limits. Results are streamed, and only a bounded part of each is kept. In this module a *node* is a node of
//! the lineage graph, not a server.

mod artifact;
mod picture;
mod search;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use backsight_client::Client;
use backsight_lineage::picture::Side;
use backsight_proto::query_request::Query;
use backsight_proto::{QueryRequest, SnapshotRef};
pub(crate) use picture::PictureRequest;
use serde_json::{Value, json};

use crate::Result;

/// SQL for the name of a record's type, or for its number if the type has no name.
const ARTIFACT_TYPE: &str = "coalesce(type_name, CAST(type_tag AS VARCHAR)) AS type_label";
const EDGE_TYPE: &str = "coalesce(type_name, CAST(edge_type AS VARCHAR)) AS type_label";

/// SQL for a digest that is equal for two versions of an artifact if their attrs are equal.
const DIGEST: &str = "md5(attrs) AS digest";

/// Reads the lineage at the snapshot `at`, and marks what has changed since the snapshot `since`.
pub(crate) struct LineageReader {
    pub client: Client,
    pub at: u64,
    pub since: u64,
}

impl LineageReader {
    /// The logseq of `snapshot`, or of the newest commit. It runs a query that matches no rows, and reads the answer's
    /// header.
    pub(crate) async fn resolve(client: &Client, snapshot: Option<SnapshotRef>) -> Result<u64> {
        let nothing = chain([json!({"op_type": "SegmentScan", "constraints": {"logseq_max": 0}})]);
        let mut answer = client.query(QueryRequest { snapshot, ..nothing }).await?;
        answer.collect().await?;
        Ok(answer.snapshot())
    }

    /// Runs a chain of operators at the snapshot `at`, calls `each` for every row, and returns the plan's warnings.
    async fn for_each_row(
        &self,
        at: u64,
        operators: impl IntoIterator<Item = Value>,
        mut each: impl FnMut(ResultRow<'_>),
    ) -> Result<Vec<String>> {
        let request = QueryRequest { snapshot: Some(SnapshotRef::logseq(at)), ..chain(operators) };
        let mut answer = self.client.query(request).await?;
        while let Some(batch) = answer.next_batch().await? {
            (0..batch.num_rows()).for_each(|at| each(ResultRow { batch: &batch, at }));
        }
        Ok(answer.warnings().to_vec())
    }
}

/// A plan in which each operator feeds the next.
fn chain(operators: impl IntoIterator<Item = Value>) -> QueryRequest {
    let link = |(mut operator, id): (Value, u64)| {
        operator["op_id"] = id.into();
        if id > 1 {
            operator["inputs"] = json!([id - 1]);
        }
        operator
    };
    let plan = json!({"plan_version": 1, "operators": operators.into_iter().zip(1..).map(link).collect::<Value>()});
    QueryRequest { query: Some(Query::PlanJson(plan.to_string())), ..QueryRequest::default() }
}

/// The operator that scans every version in `source` that satisfies `constraints`.
fn scan(source: &str, constraints: Value) -> Value {
    json!({"op_type": "SegmentScan", "source": source, "constraints": constraints})
}

/// The operator that keeps only the versions that are visible at the snapshot.
fn visible() -> Value {
    json!({"op_type": "TombstoneShadow"})
}

fn project(columns: &[&str]) -> Value {
    json!({"op_type": "Projection", "projections": columns})
}

/// Returns two column names for a node's incoming or outgoing edges (`side`): the column that holds the node itself,
/// and the column that holds its neighbour.
fn ends(side: Side) -> (&'static str, &'static str) {
    side.orient("from_node", "to_node")
}

/// A row, whose cells are found by position.
#[derive(Clone, Copy)]
struct ResultRow<'a> {
    batch: &'a RecordBatch,
    at: usize,
}

impl<'a> ResultRow<'a> {
    /// The cell's text, or an empty string for a null.
    fn text(self, column: usize) -> &'a str {
        let cells = self.batch.column(column).as_string_opt::<i32>();
        cells.filter(|cells| cells.is_valid(self.at)).map_or("", |cells| cells.value(self.at))
    }

    /// The cell's number, or 0 for a null.
    fn number(self, column: usize) -> u64 {
        let cells = self.batch.column(column).as_primitive_opt::<Int64Type>();
        cells.filter(|cells| cells.is_valid(self.at)).map_or(0, |cells| cells.value(self.at).unsigned_abs())
    }
}
