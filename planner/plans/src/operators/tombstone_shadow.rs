//! TombstoneShadow: which rows of a batch are visible.
//!
//! A filter may have hidden the newer version of a key, so shadowing asks the shard, not the stream. The scan that
//! read a row noted when the store's next version of it came, and that travels with the row.

use arrow::array::{AsArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Int64Type;
use backsight_store::{Column, Logseq};

pub(super) fn visible(batch: &RecordBatch, at: Logseq) -> BooleanBuffer {
    let [logseqs, untils] =
        [Column::Logseq, Column::Until].map(|column| batch[column.name()].as_primitive::<Int64Type>().values());
    let at = at.0.cast_signed();
    let is_newest = BooleanBuffer::collect_bool(batch.num_rows(), |row| logseqs[row] <= at && at < untils[row]);
    &is_newest & &!batch[Column::Tombstone.name()].as_boolean().values()
}
