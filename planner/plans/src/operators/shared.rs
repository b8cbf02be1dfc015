//! Lets several consumers read a step that runs once.
//!
//! Each partition is a lazy linked list of batches. The consumer that is furthest ahead computes the next link, and a
//! link is freed once the last consumer has passed it. So a fast consumer never waits for a slow one, which could
//! deadlock if one merge reads from both. The batches that some consumer has yet to read stay in memory while the query
//! has room, and otherwise spill to disk.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_runtime::exec::{self, Batches, Exec};
use backsight_runtime::memory::{Buffer, BufferedBatch};
use datafusion::common::internal_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use futures::future::{self, BoxFuture};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

type Link = future::Shared<BoxFuture<'static, Option<Result<(Arc<BufferedBatch>, Next), Arc<DataFusionError>>>>>;

#[derive(Clone)]
struct Next(Link);

pub(super) struct Shared {
    schema: SchemaRef,
    heads: Vec<Link>,
}

impl Shared {
    pub(super) fn new(input: &Exec, context: &Arc<TaskContext>) -> Self {
        let head = |partition| {
            let buffer = Buffer::new(input.schema(), context);
            let input = Arc::clone(input);
            let context = Arc::clone(context);
            let batches = stream::once(async move { input.execute(partition, context) }).try_flatten().boxed();
            link(batches, buffer)
        };
        Self { schema: input.schema(), heads: (0..exec::partitions(input)).map(head).collect() }
    }

    pub(super) fn consumer(&self) -> Exec {
        let places: Vec<_> = self.heads.iter().map(|head| Mutex::new(Some(ReadPosition(head.clone())))).collect();
        exec::source("Shared", Arc::clone(&self.schema), places.len(), move |partition, _| {
            let place =
                places[partition].lock().take().ok_or_else(|| internal_datafusion_err!("a partition ran twice"))?;
            let next = |mut place: ReadPosition| async move {
                let Some(link) = place.0.clone().await else { return Ok(None) };
                let (kept, next) = link.map_err(DataFusionError::Shared)?;
                place.0 = next.0;
                Ok(Some((kept.read().await?, place)))
            };
            Ok(stream::try_unfold(place, next).boxed())
        })
    }
}

/// How far one consumer has read.
struct ReadPosition(Link);

impl Drop for ReadPosition {
    /// Frees the linked list of batches one link at a time. The default drop would recurse once for each link, and
    /// could overflow the stack.
    fn drop(&mut self) {
        while let Some(Some(Ok((_, next)))) = self.0.peek() {
            self.0 = next.0.clone();
        }
    }
}

fn link(mut batches: Batches, buffer: Buffer) -> Link {
    let compute = async move {
        let kept = batches.next().await?.and_then(|batch| buffer.keep(batch));
        Some(kept.map(|kept| (Arc::new(kept), Next(link(batches, buffer)))).map_err(Arc::new))
    };
    compute.boxed().shared()
}
