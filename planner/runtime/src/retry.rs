//! Runs a query again when it loses a node.
//!
//! A query gives the same rows in the same order on any set of nodes. So a new attempt skips as many rows as the
//! earlier attempts sent.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use crate::{QueryError, Resources, Result};

/// Nodes that a query may lose before it fails.
const MAX_LOSSES: usize = 4;

/// Counts the nodes that one query has lost.
#[derive(Debug, Default)]
pub struct LostNodes(usize);

impl LostNodes {
    /// Decides whether to run the query again after `error`. If a node was lost and the query has attempts left,
    /// rechecks which nodes are healthy and returns `Ok`. Otherwise returns the error.
    pub async fn recover(&mut self, resources: &Resources, error: QueryError) -> Result<()> {
        self.0 += 1;
        if !matches!(error, QueryError::Lost(_)) || self.0 > MAX_LOSSES {
            return Err(error);
        }
        tracing::warn!(%error, "running the query again");
        resources.cluster.recheck().await;
        Ok(())
    }
}

/// Streams a query's rows, skipping the first `offset`, and runs the query again if a node is lost. `start` begins one
/// attempt. No batch is empty.
///
/// `is_repeatable` says that every attempt gives the same rows in the same order. If it is false, the query is run
/// again only if it has sent no row.
pub fn with_retries<F>(
    resources: &Arc<Resources>,
    offset: u64,
    is_repeatable: bool,
    start: impl Fn() -> F + Send + 'static,
) -> BoxStream<'static, Result<RecordBatch>>
where
    F: Future<Output = Result<SendableRecordBatchStream>> + Send,
{
    let retrying = Retrying {
        resources: Arc::clone(resources),
        start,
        is_repeatable,
        offset,
        batches: None,
        to_skip: offset,
        sent: 0,
        losses: LostNodes::default(),
    };
    let next = |mut retrying: Retrying<_>| async move { Ok(retrying.next().await?.map(|batch| (batch, retrying))) };
    stream::try_unfold(retrying, next).boxed()
}

struct Retrying<S> {
    resources: Arc<Resources>,
    start: S,
    is_repeatable: bool,
    offset: u64,
    /// The rows of the current attempt.
    batches: Option<SendableRecordBatchStream>,
    to_skip: u64,
    sent: u64,
    losses: LostNodes,
}

impl<S: Fn() -> F, F: Future<Output = Result<SendableRecordBatchStream>>> Retrying<S> {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let batches = match &mut self.batches {
                Some(batches) => batches,
                none => none.insert((self.start)().await?),
            };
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
                Err(error) if !self.is_repeatable && self.sent > 0 => return Err(error.into()),
                Err(error) => {
                    self.batches = None;
                    self.to_skip = self.offset.saturating_add(self.sent);
                    self.losses.recover(&self.resources, error.into()).await?;
                }
            }
        }
    }
}
