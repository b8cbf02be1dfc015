//! TombstoneShadow: which rows of a batch are visible.
//!
//! A version is *shadowed* once its key has a newer version. An earlier filter may have dropped the newer version, so
//! the batch alone does not show which rows are shadowed. Instead the scan gives each row the logseq of its key's next
//! version, in the column [`Column::Until`].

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
