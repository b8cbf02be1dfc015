//! The query threads. They form a separate Tokio runtime, so that computation does not delay I/O.

use std::io;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::Instrument;

use crate::{QueryError, Result};

/// The stack size of a query thread. Polling a plan recurses through all its operators, and untouched pages of a stack
/// cost nothing.
pub const STACK_BYTES: usize = 256 << 20;

/// A Tokio runtime for computing.
#[derive(Debug)]
pub struct Threads {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Threads {
    pub(crate) fn start() -> io::Result<Self> {
        let runtime =
            Builder::new_multi_thread().thread_name("query").thread_stack_size(STACK_BYTES).enable_all().build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    /// For spawning tasks on these threads.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Runs `work` on these threads, until it ends or the caller stops waiting.
    pub async fn run<T: Send + 'static>(&self, work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
        let mut task = JoinSet::new();
        task.spawn_on(work.in_current_span(), &self.handle);
        task.join_next().await.unwrap_or_else(|| Ok(Err(QueryError::Internal("a task vanished".into()))))?
    }

    /// Polls `items` on these threads, one item ahead of the caller. A panic ends the stream with an error, so the
    /// stream never looks complete when it is not.
    pub fn stream<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let (sender, receiver) = mpsc::channel(1);
        let mut task = JoinSet::new();
        let forward = async move {
            let mut items = std::pin::pin!(items);
            while let Some(item) = items.next().await {
                let is_last = item.is_err();
                if sender.send(item).await.is_err() || is_last {
                    break;
                }
            }
        };
        task.spawn_on(forward.in_current_span(), &self.handle);
        let next = |(mut receiver, mut task): (mpsc::Receiver<_>, JoinSet<()>)| async move {
            let item = match receiver.recv().await {
                Some(item) => item,
                None => Err(task.join_next().await?.err()?.into()),
            };
            Some((item, (receiver, task)))
        };
        stream::unfold((receiver, task), next).fuse().boxed()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // A plain drop of the runtime would block, which is not allowed if this value is dropped in an async task.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
