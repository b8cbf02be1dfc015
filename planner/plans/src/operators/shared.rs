//! Lets several consumers read a step that runs once.
//!
//! Each partition is a lazy linked list of batches. The consumer that is furthest ahead computes the next link, and a
//! link is freed once the last consumer has passed it. So no consumer waits for another. Such a wait could deadlock a
//! merge that reads from both. The batches that some consumer has yet to read stay in memory while the query has room,
//! and otherwise spill to disk.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, SeekFrom};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use backsight_runtime::exec::{self, Batches, Exec};
use datafusion::common::internal_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::future::{self, BoxFuture};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

type Link = future::Shared<BoxFuture<'static, Option<Result<(Arc<BufferedBatch>, Next), Arc<DataFusionError>>>>>;

#[derive(Clone)]
struct Next(Link);

enum BufferedBatch {
    InMemory { batch: RecordBatch, _reserved: MemoryReservation },
    OnDisk { file: Arc<Mutex<File>>, offset: u64 },
}

pub(super) struct Shared {
    schema: SchemaRef,
    heads: Vec<Link>,
}

impl Shared {
    pub(super) fn new(input: &Exec, context: &Arc<TaskContext>) -> Self {
        let head = |partition| {
            let memory = MemoryConsumer::new("a shared operator").with_can_spill(true).register(context.memory_pool());
            let input = Arc::clone(input);
            let context = Arc::clone(context);
            let batches = stream::once(async move { input.execute(partition, context) }).try_flatten().boxed();
            link(Producer { batches, memory, file: None })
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
                Ok(Some((kept.batch()?, place)))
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

struct Producer {
    batches: Batches,
    memory: MemoryReservation,
    file: Option<Arc<Mutex<File>>>,
}

fn link(mut producer: Producer) -> Link {
    let compute = async move {
        let kept = producer.batches.next().await?.and_then(|batch| producer.keep(batch));
        Some(kept.map(|kept| (Arc::new(kept), Next(link(producer)))).map_err(Arc::new))
    };
    compute.boxed().shared()
}

impl Producer {
    fn keep(&mut self, batch: RecordBatch) -> Result<BufferedBatch> {
        let reserved = self.memory.new_empty();
        if reserved.try_grow(batch.get_array_memory_size()).is_ok() {
            return Ok(BufferedBatch::InMemory { batch, _reserved: reserved });
        }
        let file = match &self.file {
            Some(file) => Arc::clone(file),
            None => Arc::clone(self.file.insert(Arc::new(Mutex::new(tempfile::tempfile()?)))),
        };
        let mut locked = file.lock();
        let offset = locked.seek(SeekFrom::End(0))?;
        let mut writer = StreamWriter::try_new(BufWriter::new(&mut *locked), &batch.schema())?;
        writer.write(&batch)?;
        writer.into_inner()?.into_inner().map_err(std::io::IntoInnerError::into_error)?;
        drop(locked);
        Ok(BufferedBatch::OnDisk { file, offset })
    }
}

impl BufferedBatch {
    fn batch(&self) -> Result<RecordBatch> {
        match self {
            Self::InMemory { batch, .. } => Ok(batch.clone()),
            Self::OnDisk { file, offset } => {
                let mut file = file.lock();
                file.seek(SeekFrom::Start(*offset))?;
                let batch = StreamReader::try_new(BufReader::new(&mut *file), None)?.next();
                Ok(batch.ok_or_else(|| internal_datafusion_err!("a spilled batch is gone"))??)
            }
        }
    }
}
