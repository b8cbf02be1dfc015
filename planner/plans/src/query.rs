//! A request, bound to a snapshot and planned.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use backsight_functions::{is_hidden, result_types};
use backsight_proto::json::parse_plan;
use backsight_proto::query_request::Query as Question;
use backsight_proto::{Diff, ExplainedStep, Plan, QueryRequest, SnapshotRef, snapshot_ref};
use backsight_runtime::{Attempts, QueryError, Resources, Result, RunMode, StepMetrics, refuse, with_retries};
use backsight_scan::Cursor;
use backsight_scan::snapshot::{is_time, resolve, resume};
use backsight_store::{Logseq, Snapshot, Store};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use itertools::Itertools;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::operators::Execution;
use crate::plan::{Builder, PageRequest, Steps, ValidPlan};

/// An execution plan or a diff, planned at one snapshot.
#[derive(Debug)]
pub struct Query {
    /// The request, with every snapshot resolved to a logseq. Another node plans the same steps from it.
    pub request: QueryRequest,
    /// The snapshot that the query reads.
    pub snapshot: Snapshot,
    pub(crate) steps: Steps,
    /// The result's columns, without the hidden ones.
    pub schema: SchemaRef,
    /// Warnings about things that are allowed but are probably mistakes.
    pub warnings: Vec<String>,
    /// Where this page starts.
    pub cursor: Cursor,
    /// The sort key column whose last value is saved in the cursor, if the next page can resume by seeking on it.
    pub position: Option<String>,
}

impl Query {
    /// Resolves the snapshot that a request reads, and plans the page of results that it asks for.
    #[tracing::instrument(name = "plan", skip_all)]
    pub async fn plan(store: &Store, mut request: QueryRequest) -> Result<Self> {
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
        let mut query = Self::build(snapshot, request, cursor, false)?;
        query.warnings.extend(warning);
        Ok(query)
    }

    /// Plans the whole result at a given snapshot. If the request is a diff, its earlier snapshot must be given as a
    /// logseq, not as a time.
    pub fn unpaged(snapshot: &Snapshot, request: QueryRequest) -> Result<Self> {
        Self::build(snapshot.clone(), request, Cursor::default(), false)
    }

    /// Runs the query. The batches still have the internal columns that the user does not see. If there is a next page,
    /// they also include its first row.
    pub fn rows(self: &Arc<Self>, resources: &Arc<Resources>) -> BoxStream<'static, Result<RecordBatch>> {
        let query = Arc::clone(self);
        let shared = Arc::clone(resources);
        let start = move |mode| {
            let (query, resources) = (Arc::clone(&query), Arc::clone(&shared));
            async move { Arc::new(Execution::new(&resources, query.for_mode(mode)?, mode, None)).execute() }
        };
        with_retries(resources, 0, true, start)
    }

    /// The same query, with the steps that an attempt in `mode` runs.
    pub(crate) fn for_mode(self: Arc<Self>, mode: RunMode) -> Result<Arc<Self>> {
        match mode.is_out_of_core {
            true => Self::build(self.snapshot.clone(), self.request.clone(), self.cursor.clone(), true).map(Arc::new),
            false => Ok(self),
        }
    }

    /// Converts a batch from [`rows`](Self::rows) to the columns and types of the result.
    pub fn visible(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let shown = batch.schema_ref().fields().iter().positions(|field| !is_hidden(field.name())).collect_vec();
        result_types::conform(&batch.project(&shown)?, &self.schema)
    }

    /// Describes the query's steps.
    pub fn explain(&self) -> Vec<ExplainedStep> {
        self.steps.explain()
    }

    /// Runs the query, and describes its steps with their metrics on each node.
    pub async fn analyze(self: &Arc<Self>, resources: &Arc<Resources>) -> Result<Vec<ExplainedStep>> {
        let mut attempts = Attempts::new(resources, true);
        loop {
            let (mode, supervisor) = attempts.begin();
            match supervisor.run(Arc::clone(self).for_mode(mode)?.measure(Arc::clone(resources), mode)).await {
                Ok(steps) => return Ok(steps),
                Err(error) => attempts.recover(error).await?,
            }
        }
    }

    async fn measure(self: Arc<Self>, resources: Arc<Resources>, mode: RunMode) -> Result<Vec<ExplainedStep>> {
        let metrics = Arc::<StepMetrics>::default();
        let execution = Arc::new(Execution::new(&resources, Arc::clone(&self), mode, Some(Arc::clone(&metrics))));
        execution.execute()?.try_for_each(|_| std::future::ready(Ok(()))).await?;
        let mut reports = std::mem::take(&mut *execution.reports.lock());
        while reports.join_next().await.is_some() {}
        let mut steps = self.explain();
        steps.iter_mut().for_each(|step| step.runs = metrics.of(step.step as usize));
        Ok(steps)
    }

    fn build(snapshot: Snapshot, mut request: QueryRequest, cursor: Cursor, is_out_of_core: bool) -> Result<Self> {
        let mut builder = Builder::new(&snapshot, is_out_of_core);
        let at = snapshot.logseq();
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
        let page = PageRequest { size: request.page_size, rows_before: cursor.rows, after: cursor.position.clone() };
        let (steps, position) = builder.finish(result, &page)?;
        let rewrites = !request.without.unwrap_or_default().rewrites;
        let steps = if rewrites { steps.rewrite()? } else { steps }.place(rewrites).prune(rewrites);

        let schema = result_types::schema(
            steps[steps.result()].columns.fields().iter().filter(|field| !is_hidden(field.name())),
        );
        let warnings = builder.warnings;
        request.snapshot = Some(SnapshotRef::logseq(at.0));
        Ok(Self { request, snapshot, steps, schema, warnings, cursor, position })
    }
}

/// The hash of a plan. How it is computed must never change, because the paging cursors given to clients contain it. It
/// is the same for a plan's JSON and protobuf, and for any order of the operators.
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
