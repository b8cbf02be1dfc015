//! The packer's limits, and the sizes that bound its memory.

/// The most bytes of a response file. A thousand candles take about 170 kB.
pub(crate) const MAX_RESPONSE_BYTES: u64 = 32 << 20;

/// The most bytes of a slice's hash, which is part of an artifact's id.
pub(crate) const MAX_HASH_BYTES: usize = 256;

/// How many files are read, parsed or fingerprinted at once.
pub(crate) const FILES_IN_FLIGHT: usize = 16;

/// Batches that are being encoded or wait to be written, besides the one being gathered and the one being written.
pub(crate) const PARTS_IN_FLIGHT: usize = 3;

/// Rows in a Parquet row group, which is the smallest piece of a part that a query reads.
pub(crate) const GROUP_ROWS: usize = 32 << 10;

/// During a backlog, a commit is made whenever this many slices are staged, provided that it would only add parts.
pub(crate) const COMMIT_SLICES: usize = 10_000;

/// Parts by which the agg manifest may lag during a backlog, or a quarter of all parts if that is more.
pub(crate) const MANIFEST_LAG_PARTS: usize = 32;

/// How often one poll may start again after losing a race. The limit is high, because each loss means that another
/// packer made progress.
pub(crate) const POLL_ATTEMPTS: usize = 10_000;

/// The most rows of a slice that `add` writes, so that the response stays within [`MAX_RESPONSE_BYTES`].
pub(crate) const MAX_ADDED_SLICE_ROWS: u32 = 100_000;
