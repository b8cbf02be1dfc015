//! The answer to a query: one page of its rows, and the cursor for the next page.

use std::sync::{Arc, OnceLock};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use backsight_functions::result_types;
use backsight_plans::Query;
use backsight_proto::QueryHeader;
use backsight_runtime::{Resources, Result};
use backsight_scan::Cursor;
use backsight_sql::Statement;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

/// A query's result, as a stream. Dropping it stops the work on every node.
pub struct Answer {
    /// The snapshot, and any warnings.
    pub header: QueryHeader,
    /// The columns.
    pub schema: SchemaRef,
    /// The rows. The page is complete unless the stream ends with an error.
    pub batches: BoxStream<'static, Result<RecordBatch>>,
    /// The cursor for the next page, if there is one. It is set by the time that `batches` ends.
    pub cursor: Arc<OnceLock<String>>,
}

impl Answer {
    /// The answer to an execution plan. Its steps already start at the cursor, so no rows are skipped here.
    pub(crate) fn of_plan(resources: &Arc<Resources>, header: QueryHeader, query: Arc<Query>) -> Self {
        let page =
            Pager::new(query.rows(resources), query.request.page_size, query.cursor.clone(), query.position.clone());
        page.into_answer(resources, header, Arc::clone(&query.schema), move |batch| query.visible(batch))
    }

    /// The answer to a SQL query. The rows of earlier pages are computed again and skipped.
    pub(crate) fn of_sql(
        resources: &Arc<Resources>,
        header: QueryHeader,
        statement: Arc<Statement>,
        page_size: Option<u64>,
        start: Cursor,
    ) -> Self {
        let page = Pager::new(statement.rows_after(start.rows), page_size, start, None);
        let schema = Arc::clone(&statement.schema);
        page.into_answer(resources, header, schema, move |batch| result_types::conform(batch, &statement.schema))
    }

    pub(crate) fn of_batch(header: QueryHeader, batch: RecordBatch) -> Self {
        Self { header, schema: batch.schema(), batches: stream::iter([Ok(batch)]).boxed(), cursor: Arc::default() }
    }
}

/// Takes rows from a stream until the page is full, and makes a cursor if more rows follow.
struct Pager {
    rows: BoxStream<'static, Result<RecordBatch>>,
    /// Rows that the page still has room for.
    room: u64,
    /// The cursor that points just after the last row sent so far.
    end: Cursor,
    /// The sort key column whose last value is saved in the cursor, if the next page can resume by seeking on it.
    position_column: Option<String>,
    next_page: Arc<OnceLock<String>>,
}

impl Pager {
    fn new(
        rows: BoxStream<'static, Result<RecordBatch>>,
        size: Option<u64>,
        start: Cursor,
        position_column: Option<String>,
    ) -> Self {
        let end = Cursor { position: None, ..start };
        Self { rows, room: size.unwrap_or(u64::MAX), end, position_column, next_page: Arc::default() }
    }

    /// Wraps the page in an `Answer`. `present` converts each batch from the columns and types that the operators
    /// produce to those that the client receives.
    fn into_answer(
        self,
        resources: &Resources,
        header: QueryHeader,
        schema: SchemaRef,
        present: impl Fn(&RecordBatch) -> Result<RecordBatch> + Send + 'static,
    ) -> Answer {
        let cursor = Arc::clone(&self.next_page);
        let batches = stream::try_unfold(self, async |mut page| Ok(page.next().await?.map(|batch| (batch, page))));
        let batches = batches.map(move |batch: Result<RecordBatch>| present(&batch?));
        Answer { header, schema, batches: resources.supervisor().stream(batches), cursor }
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        if self.next_page.get().is_some() {
            return Ok(None);
        }
        let Some(batch) = self.rows.try_next().await? else { return Ok(None) };
        let taken = self.room.min(batch.num_rows() as u64) as usize;
        self.room -= taken as u64;
        self.end.rows = self.end.rows.saturating_add(taken as u64);
        if let Some((column, last)) = self.position_column.as_ref().zip(taken.checked_sub(1)) {
            self.end.position = Some(batch[column.as_str()].as_binary::<i32>().value(last).to_vec());
        }
        if taken < batch.num_rows() {
            self.next_page.get_or_init(|| self.end.token());
        }
        Ok((taken > 0).then(|| batch.slice(0, taken)))
    }
}
