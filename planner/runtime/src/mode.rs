//! [`RunMode`]: the choices that change how a query is run, and never what it returns.

use datafusion::common::config::ConfigNonZeroUsize;
use datafusion::prelude::SessionConfig;
use http::{HeaderMap, HeaderValue};
use itertools::Itertools;

use crate::Supervisor;

/// The header of every call that carries a part of a query to another node. It holds an id, which all the calls of one
/// attempt share, and the attempt's [`RunMode`].
pub const RUN_HEADER: &str = "backsight-run";

/// How one attempt at a query runs. The first attempt uses the fastest way, and a later one gives up some speed to
/// avoid what ended the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunMode {
    /// The most rows in a batch.
    pub batch_rows: usize,
    /// Whether to sort, which can spill, in place of building hash tables and heaps that cannot.
    pub is_out_of_core: bool,
    /// Whether the coordinator reads every shard itself.
    pub is_alone: bool,
    /// Whether another attempt would give the same rows in the same order, and so could take over at any row.
    pub is_repeatable: bool,
}

impl RunMode {
    /// The mode of a first attempt.
    pub const FASTEST: Self = Self { batch_rows: 8192, is_out_of_core: false, is_alone: false, is_repeatable: true };

    /// The mode of the attempt that this thread is working for.
    pub fn current() -> Self {
        Supervisor::with_current(Supervisor::mode).flatten().unwrap_or(Self::FASTEST)
    }

    /// The same mode, out of core. Its batches are smaller too, since a merge holds a few batches from each spill in
    /// memory.
    pub(crate) fn out_of_core(self) -> Self {
        Self { batch_rows: self.batch_rows.div_ceil(4), is_out_of_core: true, ..self }
    }

    /// Whether a sort that keeps only its first `rows` rows may hold them in a heap, which cannot spill.
    pub fn allows_top_k(self, rows: usize) -> bool {
        !self.is_out_of_core || rows <= self.batch_rows
    }

    /// Sets the options that make DataFusion plan and run in this mode.
    pub fn configure(self, config: SessionConfig) -> SessionConfig {
        // A sort need not set memory aside for its merge, since the pool never refuses memory to a merge.
        let mut config = config.with_batch_size(self.batch_rows).with_sort_spill_reservation_bytes(0);
        let options = config.options_mut();
        options.optimizer.prefer_hash_join = !self.is_out_of_core;
        // Give each batch that a repartition spills a file of its own. Otherwise the reader can wait for ever at the end
        // of one writer's open file, while the batch that it wants is in another's.
        options.execution.max_spill_file_size_bytes =
            ConfigNonZeroUsize::try_new(1).unwrap_or(options.execution.max_spill_file_size_bytes);
        if self.is_out_of_core {
            // Concatenating small batches before sorting them asks the pool for memory at a point where a refusal is
            // fatal.
            options.execution.sort_in_place_threshold_bytes = 0;
        }
        config
    }

    pub(crate) fn to_header(self, id: &str) -> Option<HeaderValue> {
        format!("{id} {} {} {}", self.batch_rows, self.is_out_of_core, self.is_repeatable).try_into().ok()
    }

    /// The id and the mode in a call's [`RUN_HEADER`].
    pub fn from_headers(headers: &HeaderMap) -> Option<(&str, Self)> {
        let (id, batch_rows, is_out_of_core, is_repeatable) =
            headers.get(RUN_HEADER)?.to_str().ok()?.split(' ').collect_tuple()?;
        let mode = Self {
            batch_rows: batch_rows.parse::<usize>().ok()?.clamp(1, Self::FASTEST.batch_rows),
            is_out_of_core: is_out_of_core.parse().ok()?,
            is_alone: false,
            is_repeatable: is_repeatable.parse().ok()?,
        };
        Some((id, mode))
    }
}
