//! A request, bound to a snapshot and planned.

use arrow::datatypes::SchemaRef;
use backsight_proto::json::parse_plan;
use backsight_proto::query_request::Query as Question;
use backsight_proto::{Diff, Plan, QueryHeader, QueryRequest, SnapshotRef, Without, snapshot_ref};
use backsight_store::{Accelerations, Logseq, Snapshot, Store};
use itertools::Itertools;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::cursor::Cursor;
use crate::error::refuse;
use crate::expr::is_hidden;
use crate::plan::{Builder, Page, Steps, ValidPlan};
use crate::{QueryError, Result, exit};

#[derive(Debug)]
pub(crate) struct Query {
    /// The request with every snapshot as a logseq, from which another node plans the same steps.
    pub request: QueryRequest,
    pub snapshot: Snapshot,
    pub steps: Steps,
    /// The result's columns, without those that only operators see.
    pub schema: SchemaRef,
    pub warnings: Vec<String>,
    /// Where this page starts.
    pub cursor: Cursor,
    /// The column that a cursor's position comes from, if the query can seek.
    pub position: Option<String>,
}

impl Query {
    #[tracing::instrument(name = "plan", skip_all)]
    pub(crate) async fn plan(store: &Store, mut request: QueryRequest) -> Result<Self> {
        if let Some(Question::PlanJson(json)) = &request.query {
            request.query =
                Some(Question::Plan(parse_plan(json).map_err(|error| QueryError::Invalid(error.to_string()))?));
        }
        let (hash, asked) = match &mut request.query {
            Some(Question::Diff(diff)) => {
                let newer = diff.newer.take().or(request.snapshot);
                diff.older = Some(SnapshotRef::logseq(resolve(store, diff.older).await?.logseq().0));
                (xxh3_64(&[b"diff", diff.encode_to_vec().as_slice()].concat()), newer)
            }
            Some(Question::Plan(plan)) => (hash(plan), request.snapshot.or(plan.snapshot.map(SnapshotRef::logseq))),
            Some(Question::Sql(_)) => refuse!("SQL is explained by putting EXPLAIN or EXPLAIN ANALYZE before it"),
            Some(Question::PlanJson(_)) | None => refuse!("the request holds no query"),
        };
        let (snapshot, cursor) = resume(store, &request, hash, asked).await?;
        let warning = is_time(asked).then(|| snapshot.clock_warning()).flatten();
        let mut query = Self::build(snapshot, request, cursor)?;
        query.warnings.extend(warning);
        Ok(query)
    }

    /// Plans a whole result at a snapshot that is already found. A diff's earlier snapshot must be a logseq.
    pub(crate) fn unpaged(snapshot: &Snapshot, request: QueryRequest) -> Result<Self> {
        Self::build(snapshot.clone(), request, Cursor::default())
    }

    fn build(snapshot: Snapshot, mut request: QueryRequest, cursor: Cursor) -> Result<Self> {
        let (mut builder, at) = (Builder::new(&snapshot), snapshot.logseq());
        let result = match &request.query {
            Some(Question::Plan(plan)) => builder.plan(&ValidPlan::try_from(plan.clone())?)?,
            Some(Question::Diff(Diff {
                older: Some(SnapshotRef { value: Some(snapshot_ref::Value::Logseq(older)) }),
                ..
            })) => {
                if *older > at.0 {
                    refuse!("a diff goes forward, and snapshot {older} is after {at}");
                }
                builder.diff(Logseq(*older))?
            }
            _ => refuse!("the request holds no plan"),
        };
        let page = Page { size: request.page_size, rows_before: cursor.rows, after: cursor.position.clone() };
        let (steps, position) = builder.finish(result, &page)?;
        let rewrites = !request.without.unwrap_or_default().rewrites;
        let steps = if rewrites { steps.rewrite()? } else { steps }.place(rewrites).prune(rewrites);

        let schema =
            exit::schema(steps[steps.result()].columns.fields().iter().filter(|field| !is_hidden(field.name())));
        let warnings = builder.warnings;
        request.snapshot = Some(SnapshotRef::logseq(at.0));
        Ok(Self { request, snapshot, steps, schema, warnings, cursor, position })
    }
}

/// The snapshot of a request and where its page starts: its cursor's, or else the start of the result at `asked`.
pub(crate) async fn resume(
    store: &Store,
    request: &QueryRequest,
    query: u64,
    asked: Option<SnapshotRef>,
) -> Result<(Snapshot, Cursor)> {
    if request.page_size == Some(0) {
        refuse!("a page has at least one row");
    }
    let store_hash = xxh3_64(store.id().as_bytes());
    let Some(token) = &request.cursor else {
        let snapshot = resolve(store, asked).await?;
        let committed_at = if request.page_size.is_some() { Some(snapshot.commit_time().await?) } else { None };
        let cursor =
            Cursor { store: store_hash, query, snapshot: snapshot.logseq().0, committed_at, ..Cursor::default() };
        return Ok((snapshot, cursor));
    };
    let cursor = Cursor::parse(token, store_hash, query)?;
    match request.snapshot.and_then(|given| given.value) {
        Some(snapshot_ref::Value::Logseq(given)) if given != cursor.snapshot => {
            refuse!("the cursor is from snapshot {}, not {given}", cursor.snapshot)
        }
        // A time that has yet to come may mean a later commit by now, but never an earlier one.
        Some(snapshot_ref::Value::TimeMicros(_)) if resolve(store, asked).await?.logseq().0 < cursor.snapshot => {
            refuse!("the cursor is from snapshot {}, which is after that time", cursor.snapshot)
        }
        _ => {}
    }
    let snapshot = store.snapshot(Logseq(cursor.snapshot)).await?;
    if cursor.committed_at.is_some() && cursor.committed_at != Some(snapshot.commit_time().await?) {
        refuse!("the cursor is from another copy of this store, which has another commit {}", cursor.snapshot);
    }
    Ok((snapshot, cursor))
}

pub(crate) fn is_time(snapshot: Option<SnapshotRef>) -> bool {
    matches!(snapshot.and_then(|snapshot| snapshot.value), Some(snapshot_ref::Value::TimeMicros(_)))
}

pub(crate) fn header(snapshot: &Snapshot, warnings: Vec<String>) -> QueryHeader {
    let warnings = warnings.into_iter().unique().take(MAX_WARNINGS).collect();
    QueryHeader { snapshot: snapshot.logseq().0, warnings, store_id: snapshot.store_id().to_owned() }
}

/// They travel in one message.
const MAX_WARNINGS: usize = 100;

pub(crate) fn accelerations(without: Option<Without>) -> Accelerations {
    let without = without.unwrap_or_default();
    Accelerations { simd: !without.simd, filters: !without.filters, cache: !without.cache }
}

/// The snapshot that a request names, or the newest.
pub async fn resolve(store: &Store, snapshot: Option<SnapshotRef>) -> Result<Snapshot> {
    Ok(match snapshot.and_then(|snapshot| snapshot.value) {
        None => store.latest().await?,
        Some(snapshot_ref::Value::Logseq(logseq)) => store.snapshot(Logseq(logseq)).await?,
        Some(snapshot_ref::Value::TimeMicros(micros)) => store.snapshot_at_time(micros).await?,
    })
}

/// Frozen, since cursors hold it. It is the same for a plan's JSON and protobuf, and for any order of its operators.
fn hash(plan: &Plan) -> u64 {
    let mut plan = plan.clone();
    plan.operators.sort_by_key(|operator| operator.op_id);
    xxh3_64(&plan.encode_to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_a_plan_is_frozen() {
        let scan = r#"{"op_id": 1, "op_type": "SegmentScan", "index": "i", "prefix": [1.50], "constraints": {"type_tag": ["t"]}}"#;
        let limit = r#"{"op_id": 2, "op_type": "LimitOffset", "inputs": [1], "limit": 0}"#;
        for operators in [[scan, limit], [limit, scan]] {
            let plan =
                parse_plan(&format!(r#"{{"plan_version": 1, "operators": [{}]}}"#, operators.join(","))).unwrap();
            assert_eq!(hash(&plan), 10_136_879_127_857_635_138);
        }
    }
}
