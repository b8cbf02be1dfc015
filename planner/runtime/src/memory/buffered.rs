//! Keeps batches for later: in memory while the pool has room, and otherwise on disk.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use futures::TryStreamExt;

/// The place where one operator keeps its batches. Clones are the same place.
#[derive(Clone)]
pub struct Buffer {
    memory: Arc<MemoryReservation>,
    spills: Arc<SpillManager>,
}

/// A batch in a [`Buffer`]. Dropping it frees its memory or its disk space.
pub struct BufferedBatch {
    buffer: Buffer,
    place: Place,
}

enum Place {
    Memory { batch: RecordBatch, bytes: usize },
    Disk(Arc<dyn SpillFile>),
}

impl Buffer {
    /// An empty buffer for batches of `schema`.
    pub fn new(schema: SchemaRef, context: &TaskContext) -> Self {
        let memory = MemoryConsumer::new("Buffer").with_can_spill(true).register(context.memory_pool());
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        Self { memory: Arc::new(memory), spills: Arc::new(SpillManager::new(context.runtime_env(), metrics, schema)) }
    }

    /// Keeps a batch.
    pub fn keep(&self, batch: RecordBatch) -> Result<BufferedBatch> {
        let bytes = batch.get_array_memory_size();
        let place = match self.memory.try_grow(bytes) {
            Ok(()) => Place::Memory { batch, bytes },
            Err(_) => Place::Disk(self.spills.spill_record_batch_and_finish(&[batch], "Buffer")?.ok_or_else(gone)?),
        };
        Ok(BufferedBatch { buffer: self.clone(), place })
    }
}

impl BufferedBatch {
    /// The batch. It can be read any number of times.
    pub async fn read(&self) -> Result<RecordBatch> {
        match &self.place {
            Place::Memory { batch, .. } => Ok(batch.clone()),
            Place::Disk(spill) => {
                let mut batches = self.buffer.spills.read_spill_as_stream_unbuffered(Arc::clone(spill), None)?;
                batches.try_next().await?.ok_or_else(gone)
            }
        }
    }
}

impl Drop for BufferedBatch {
    fn drop(&mut self) {
        if let Place::Memory { bytes, .. } = self.place {
            self.buffer.memory.shrink(bytes);
        }
    }
}

fn gone() -> datafusion::error::DataFusionError {
    internal_datafusion_err!("a spilled batch is gone")
}
