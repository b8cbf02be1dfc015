//! A scan of one keyspace: what is asked for, and the batches that answer it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use backsight_key::KeyRange;

use super::cold::Cold;
use super::columns::Layout;
use super::warm::Warm;
use super::{BATCH_ROWS, BoundFilter, Column, Reader};
use crate::{Keyspace, Logseq, NodeId, ReadProgress, Result};

/// The most rows in a batch whose columns are all numbers.
const NARROW_BATCH_ROWS: usize = 32 << 10;

/// The distinct artifact ids, all in one shard, whose records a scan reads.
#[derive(Clone, Debug, Default)]
pub struct Seeds {
    /// The nodes.
    pub nodes: Vec<NodeId>,
    /// For each of `nodes`, the traversal depth to emit in the `depth` column of its records. Empty if the scan has no
    /// depths.
    pub depths: Vec<u32>,
}

/// Which rows of its keyspace a scan considers.
#[derive(Clone, Debug)]
pub enum Access {
    /// All rows. If the filter restricts the id that the keyspace is keyed by, the scan looks up just those ids.
    All,
    /// The rows stored under the artifact ids that a traversal reached. For an edge, the `node_id` column then holds
    /// the id at the edge's other end.
    Seeds(Arc<Seeds>),
    /// The entries of an index in a range, in its order or the reverse.
    Range {
        /// The range.
        keys: KeyRange,
        /// Whether to read it from its end.
        descending: bool,
    },
    /// The newest row of each key whose visible record has changed since the given snapshot.
    ChangesSince(Logseq),
}

/// A read of one keyspace.
#[derive(Clone, Debug)]
pub struct Scan {
    /// The keyspace.
    pub keyspace: Keyspace,
    /// Which rows the scan considers.
    pub access: Access,
    /// Which of the considered rows the scan emits.
    pub bound_filter: Arc<BoundFilter>,
    /// The columns to emit.
    pub columns: Vec<Column>,
    /// Whether rows must be sorted by [`Column::Position`]. An index range is always sorted by [`Column::IndexKey`].
    pub ordered: bool,
    /// For paging: the position of the previous page's last row, or its index key in an index range.
    pub after: Option<Vec<u8>>,
    /// A hint of how many rows the caller needs. It caps the size of the first batch, and the cap doubles for each
    /// later batch.
    pub expected_rows: Option<usize>,
}

pub(super) enum State {
    Unopened(Scan),
    Warm(Warm),
    Cold(Cold),
    Done,
}

/// The batches of a scan. No batch is empty.
pub struct Batches {
    pub(super) reader: Reader,
    pub(super) layout: Layout,
    pub(super) work: Arc<ReadProgress>,
    pub(super) expected_rows: usize,
    pub(super) state: State,
}

impl Batches {
    /// Whether the next batch may wait for I/O, and so must not be asked for on an async thread.
    pub fn may_block(&self) -> bool {
        match &self.state {
            State::Unopened(Scan { keyspace, access: Access::All | Access::Seeds(_), .. }) => {
                !self.reader.is_warm(*keyspace)
            }
            State::Unopened(_) | State::Cold(_) => true,
            State::Warm(_) | State::Done => false,
        }
    }

    fn try_next(&mut self) -> Result<Option<RecordBatch>> {
        if let State::Unopened(scan) = &self.state {
            self.state = self.reader.open(scan, &self.layout, &self.work)?;
        }
        let is_narrow = self.layout.schema.fields().iter().all(|field| field.data_type().is_primitive());
        let most_rows = self.expected_rows.min(if is_narrow { NARROW_BATCH_ROWS } else { BATCH_ROWS });
        self.expected_rows = self.expected_rows.saturating_mul(2);
        match &mut self.state {
            State::Warm(warm) => warm.next(&self.reader, &self.layout, most_rows),
            State::Cold(cold) => cold.next(&self.layout, most_rows),
            State::Unopened(_) | State::Done => Ok(None),
        }
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = self.try_next().transpose();
        if !matches!(batch, Some(Ok(_))) {
            self.state = State::Done;
        }
        batch
    }
}
