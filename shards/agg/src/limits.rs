//! The packer's limits, and the sizes that bound its memory.

/// The most bytes of a response file. A thousand candles take about 170 kB.
pub(crate) const MAX_RESPONSE_BYTES: u64 = 32 << 20;

/// The most bytes of a slice's hash, which is part of an artifact's id.
pub(crate) const MAX_HASH_BYTES: usize = 256;

/// How many files are read, parsed or fingerprinted at once.
pub(crate) const FILES_IN_FLIGHT: usize = 16;

/// The most batches of slices that may be encoding or waiting to be written. This excludes the batch being gathered and
/// the batch being written.
pub(crate) const PARTS_IN_FLIGHT: usize = 3;

/// Rows in a Parquet row group, which is the smallest piece of a part that a query reads.
pub(crate) const GROUP_ROWS: usize = 32 << 10;

/// While a poll works through a backlog, it commits whenever this many slices are waiting for a commit, provided that
/// the commit would only add parts.
pub(crate) const COMMIT_SLICES: usize = 10_000;

/// While a poll works through a backlog, it saves the manifest in `agg/` once this many new parts are missing from the
/// saved copy. The threshold rises to a quarter of the parts in the saved copy, if that is more.
pub(crate) const MANIFEST_LAG_PARTS: usize = 32;

/// The most attempts at one poll, which restarts whenever another packer changes the dataset first. The limit is high,
/// because each restart means that the other packer made progress.
pub(crate) const POLL_ATTEMPTS: usize = 10_000;

/// The most rows of a slice that `add` writes, so that the response stays within [`MAX_RESPONSE_BYTES`].
pub(crate) const MAX_ADDED_SLICE_ROWS: u32 = 100_000;
