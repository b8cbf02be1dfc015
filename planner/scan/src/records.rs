//! Streams artifacts, edges and index entries from the store's blocking reader.

use backsight_proto::Without;
use backsight_runtime::exec::Batches;
use backsight_runtime::memory::batch_size;
use backsight_runtime::{QueryError, StepRecorder, spawn_blocking};
use backsight_store::{self as store, Accelerations, Column};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

/// The store's optimizations, except those that a request has turned off.
pub fn accelerations(without: Option<Without>) -> Accelerations {
    let without = without.unwrap_or_default();
    Accelerations { simd: !without.simd, filters: !without.filters, cache: !without.cache }
}

/// The columns of the record stream that have these names.
pub fn columns_of<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Column> {
    use Column::*;
    let all =
        Column::STREAM.into_iter().chain([Key, Until, Position, IndexKey, Change, PreviousAttrs, Weight]).collect_vec();
    names.filter_map(|name| all.iter().copied().find(|column| column.name() == name)).collect()
}

/// Turns the store's iterator into a stream. A batch that needs I/O is read on a blocking thread. The thread is
/// released between batches, so a slow client holds none.
pub fn pull(batches: store::Batches, recorder: StepRecorder) -> Batches {
    let next = |(mut batches, recorder): (store::Batches, StepRecorder)| async move {
        let (batch, batches) = match batches.may_block() {
            true => spawn_blocking(move || (batches.next(), batches)).await?,
            false => (batches.next(), batches),
        };
        Ok::<_, QueryError>(batch.transpose()?.map(|batch| (batch, (batches, recorder))))
    };
    batch_size::watch_scan(stream::try_unfold((batches, recorder), next).err_into().boxed())
}
