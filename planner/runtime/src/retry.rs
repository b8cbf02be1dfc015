//! Runs a query again when it loses a node, or runs out of memory.
//!
//! A query gives the same rows in the same order on any set of nodes, and in any [`RunMode`]. So a new *attempt* skips
//! as many rows as the earlier attempts sent.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};

use crate::{QueryError, Resources, Result, RunMode, Supervisor, check_interrupt};

/// Decides how each attempt at one query runs, from how the earlier ones failed.
#[derive(Debug)]
pub struct Attempts {
    resources: Arc<Resources>,
    mode: RunMode,
    /// How many nodes were healthy when the latest attempt began.
    nodes: usize,
    has_lost_a_node: bool,
    has_lost_a_call: bool,
}

impl Attempts {
    /// See [`RunMode::is_repeatable`] for the flag.
    pub fn new(resources: &Arc<Resources>, is_repeatable: bool) -> Self {
        let mode = RunMode { is_repeatable, ..RunMode::FASTEST };
        let mode = if resources.limits.is_scarce() { mode.out_of_core() } else { mode };
        Self { resources: Arc::clone(resources), mode, nodes: 0, has_lost_a_node: false, has_lost_a_call: false }
    }

    /// Returns the mode of the next attempt, and the supervisor to run it under.
    pub fn begin(&mut self) -> (RunMode, Supervisor) {
        self.nodes = self.healthy_nodes();
        (self.mode, self.resources.supervisor_of_attempt(self.mode))
    }

    /// Prepares for another attempt after one has failed with `error`, or returns an error if none could succeed.
    pub async fn recover(&mut self, error: QueryError) -> Result<()> {
        check_interrupt()?;
        let mode = self.mode;
        match &error {
            QueryError::OutOfMemory(_) if !mode.is_out_of_core => self.mode = mode.out_of_core(),
            QueryError::TooWide(rows) if mode.batch_rows > 1 => {
                self.mode.batch_rows = (*rows).clamp(1, mode.batch_rows / 2)
            }
            // Perhaps only another node cannot reach the store, so try again on this node alone.
            QueryError::Unavailable(_) if self.nodes > 1 && !mode.is_alone => self.mode.is_alone = true,
            QueryError::Lost(_) if !mode.is_alone => self.recover_from_loss(&error).await?,
            _ => return Err(error),
        }
        match error {
            QueryError::OutOfMemory(_) | QueryError::TooWide(_) => tracing::debug!(%error, "running the query again"),
            _ => tracing::warn!(%error, "running the query again"),
        }
        Ok(())
    }

    async fn recover_from_loss(&mut self, error: &QueryError) -> Result<()> {
        self.resources.cluster.recheck().await;
        if self.healthy_nodes() >= self.nodes {
            // No fewer nodes are healthy than before, so only a call was lost. If that happens twice, assume that the
            // other nodes cannot reach each other, and run on this node alone.
            self.mode.is_alone = std::mem::replace(&mut self.has_lost_a_call, true);
        } else if std::mem::replace(&mut self.has_lost_a_node, true) {
            return Err(QueryError::Internal(format!(
                "the query lost a node each of the two times that it ran. It may be what ends them, so it was not \
                 sent to the rest: {error}"
            )));
        }
        Ok(())
    }

    fn healthy_nodes(&self) -> usize {
        self.resources.cluster.ownership().members().len()
    }
}

/// Streams a query's rows, skipping the first `offset`, and makes new attempts as [`Attempts`] decides. `start` begins
/// one attempt. No batch is empty.
///
/// A query that is not [repeatable](RunMode::is_repeatable) is run again only if it has sent no row.
pub fn with_retries<F>(
    resources: &Arc<Resources>,
    offset: u64,
    is_repeatable: bool,
    start: impl Fn(RunMode) -> F + Send + 'static,
) -> BoxStream<'static, Result<RecordBatch>>
where
    F: Future<Output = Result<SendableRecordBatchStream>> + Send + 'static,
{
    let attempts = Attempts::new(resources, is_repeatable);
    let retrying = Retrying { attempts, start, offset, batches: None, to_skip: offset, sent: 0 };
    let next = |mut retrying: Retrying<_>| async move { Ok(retrying.next().await?.map(|batch| (batch, retrying))) };
    stream::try_unfold(retrying, next).boxed()
}

struct Retrying<S> {
    attempts: Attempts,
    start: S,
    offset: u64,
    /// The rows of the current attempt.
    batches: Option<BoxStream<'static, Result<RecordBatch>>>,
    to_skip: u64,
    sent: u64,
}

impl<S, F> Retrying<S>
where
    S: Fn(RunMode) -> F,
    F: Future<Output = Result<SendableRecordBatchStream>> + Send + 'static,
{
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            check_interrupt()?;
            let batches = self.batches.get_or_insert_with(|| {
                let (mode, supervisor) = self.attempts.begin();
                supervisor.stream((self.start)(mode).map_ok(TryStreamExt::err_into::<QueryError>).try_flatten_stream())
            });
            match batches.try_next().await {
                Ok(None) => return Ok(None),
                Ok(Some(batch)) => {
                    let skipped = self.to_skip.min(batch.num_rows() as u64) as usize;
                    let fresh = batch.num_rows() - skipped;
                    self.to_skip -= skipped as u64;
                    self.sent += fresh as u64;
                    if fresh > 0 {
                        return Ok(Some(batch.slice(skipped, fresh)));
                    }
                }
                Err(error) if !self.attempts.mode.is_repeatable && self.sent > 0 => return Err(error),
                Err(error) => {
                    self.batches = None;
                    self.to_skip = self.offset.saturating_add(self.sent);
                    self.attempts.recover(error).await?;
                }
            }
        }
    }
}
