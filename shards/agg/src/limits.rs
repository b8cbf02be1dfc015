//! The packer's limits, and the sizes that bound its memory.

/// Bytes of a response file. A thousand candles take about 170 kB.
pub(crate) const MAX_RESPONSE_BYTES: u64 = 32 << 20;

/// Bytes of a slice's hash, which is part of an artifact's id.
pub(crate) const MAX_HASH_BYTES: usize = 256;

/// Files being read, parsed or looked at, at once.
pub(crate) const FILES_IN_FLIGHT: usize = 16;

/// Batches that are being encoded or wait to be written, besides the one being gathered and the one being written.
pub(crate) const PARTS_IN_FLIGHT: usize = 3;

/// Rows of a row group, which is the least that a query reads of a part.
pub(crate) const GROUP_ROWS: usize = 32 << 10;

/// Slices after which a backlog is committed so far, if that takes no rows away.
pub(crate) const COMMIT_SLICES: usize = 10_000;

/// Parts by which the agg manifest may lag during a backlog, or a quarter of all parts if that is more.
pub(crate) const MANIFEST_LAG_PARTS: usize = 32;

/// Races that one poll of a dataset may lose. Each is another packer's progress.
pub(crate) const POLL_ATTEMPTS: usize = 10_000;

/// Rows of a slice that `add` writes, so that it stays a response that can be packed.
pub(crate) const MAX_ADDED_SLICE_ROWS: u32 = 100_000;
