//! The rows of one page of a result, across as many runs as it takes.

use std::sync::{Arc, OnceLock};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use backsight_proto::QueryHeader;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use crate::cursor::Cursor;
use crate::engine::Services;
use crate::expr::is_hidden;
use crate::operators::Run;
use crate::query::Query;
use crate::sql::Statement;
use crate::{QueryError, Result, exit};

/// Nodes that a query may lose before it fails.
const MAX_LOSSES: usize = 4;

/// A result on its way. Dropping it stops the work on every node.
pub struct Answer {
    /// The snapshot, and any warnings.
    pub header: QueryHeader,
    /// The columns.
    pub schema: SchemaRef,
    /// The rows. They are complete unless this ends with an error.
    pub batches: BoxStream<'static, Result<RecordBatch>>,
    /// Once the rows have ended, the cursor of the next page if there is one.
    pub cursor: Arc<OnceLock<String>>,
}

enum Planned {
    Steps(Arc<Query>),
    Sql(Arc<Statement>),
}

/// Rows are the same in every run, so a run that replaces one which lost a node skips those already sent.
pub(crate) struct Rows {
    services: Arc<Services>,
    planned: Planned,
    schema: SchemaRef,
    page_size: Option<u64>,
    /// Where this page starts.
    start: Cursor,
    /// The rows of earlier pages that each run computes again.
    recomputed: u64,
    batches: Option<SendableRecordBatchStream>,
    skip: u64,
    sent: u64,
    losses: usize,
    /// The position of the last row sent, if the query can seek.
    last: Option<Vec<u8>>,
    next_page: Arc<OnceLock<String>>,
}

impl Rows {
    pub(crate) fn of_plan(services: &Arc<Services>, query: Arc<Query>) -> Self {
        let (schema, page) = (Arc::clone(&query.schema), (query.request.page_size, query.cursor.clone()));
        Self::new(services, Planned::Steps(query), schema, page, 0)
    }

    pub(crate) fn of_sql(
        services: &Arc<Services>,
        statement: Arc<Statement>,
        page: Option<(Option<u64>, Cursor)>,
    ) -> Self {
        let (schema, page) = (Arc::clone(&statement.rows), page.unwrap_or_default());
        let recomputed = page.1.rows;
        Self::new(services, Planned::Sql(statement), schema, page, recomputed)
    }

    fn new(
        services: &Arc<Services>,
        planned: Planned,
        schema: SchemaRef,
        (page_size, start): (Option<u64>, Cursor),
        recomputed: u64,
    ) -> Self {
        let (services, next_page) = (Arc::clone(services), Arc::default());
        Self {
            services,
            planned,
            schema,
            page_size,
            start,
            recomputed,
            batches: None,
            skip: recomputed,
            sent: 0,
            losses: 0,
            last: None,
            next_page,
        }
    }

    pub(crate) fn into_stream(self) -> BoxStream<'static, Result<RecordBatch>> {
        stream::try_unfold(self, async |mut rows| Ok(rows.next().await?.map(|batch| (batch, rows)))).boxed()
    }

    pub(crate) fn into_answer(self, header: QueryHeader) -> Answer {
        let (services, schema, cursor) =
            (Arc::clone(&self.services), Arc::clone(&self.schema), Arc::clone(&self.next_page));
        Answer { header, schema, batches: services.threads.stream(self.into_stream()), cursor }
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        while self.next_page.get().is_none() {
            let batches = match (&mut self.batches, &self.planned) {
                (Some(batches), _) => batches,
                (none, Planned::Sql(statement)) => none.insert(statement.execute().await?),
                (none, Planned::Steps(query)) => {
                    none.insert(Arc::new(Run::new(&self.services, Arc::clone(query), None)).execute()?)
                }
            };
            match batches.try_next().await {
                Ok(None) => break,
                Ok(Some(batch)) => match self.unsent(&batch) {
                    batch if batch.num_rows() > 0 => return self.visible(&batch).map(Some),
                    _ => {}
                },
                Err(error) => self.start_again(error).await?,
            }
        }
        Ok(None)
    }

    async fn start_again(&mut self, error: DataFusionError) -> Result<()> {
        (self.batches, self.skip) = (None, self.recomputed.saturating_add(self.sent));
        match &self.planned {
            Planned::Sql(statement) if !statement.is_repeatable && self.sent > 0 => Err(error.into()),
            _ => recover(&self.services, error.into(), &mut self.losses).await,
        }
    }

    /// The part of a batch that belongs to this page and has not been sent. A row beyond the page makes the cursor.
    fn unsent(&mut self, batch: &RecordBatch) -> RecordBatch {
        let skipped = self.skip.min(batch.num_rows() as u64);
        let (fresh, room) = (batch.num_rows() as u64 - skipped, self.page_size.unwrap_or(u64::MAX) - self.sent);
        let batch = batch.slice(skipped as usize, fresh.min(room) as usize);
        (self.skip, self.sent) = (self.skip - skipped, self.sent + fresh.min(room));
        if let Planned::Steps(query) = &self.planned
            && let Some((column, last)) = query.position.as_ref().zip(batch.num_rows().checked_sub(1))
        {
            self.last = Some(batch[column.as_str()].as_binary::<i32>().value(last).to_vec());
        }
        if fresh > room {
            let (rows, position) = (self.start.rows.saturating_add(self.sent), self.last.take());
            self.next_page.get_or_init(|| Cursor { rows, position, ..self.start.clone() }.token());
        }
        batch
    }

    fn visible(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let is_plan = matches!(self.planned, Planned::Steps(_));
        let shown =
            batch.schema_ref().fields().iter().positions(|field| !(is_plan && is_hidden(field.name()))).collect_vec();
        exit::conform(&batch.project(&shown)?, &self.schema)
    }
}

/// Returns if the query should be run again without a node that it lost.
pub(crate) async fn recover(services: &Services, error: QueryError, losses: &mut usize) -> Result<()> {
    *losses += 1;
    if !matches!(error, QueryError::Lost(_)) || *losses > MAX_LOSSES {
        return Err(error);
    }
    tracing::warn!(%error, "running the query again");
    services.cluster.recheck().await;
    Ok(())
}
