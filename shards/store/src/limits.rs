//! The store's limits, and the sizes that shape its files.

use std::time::Duration;

use crate::{Result, StoreError};

/// The most shards that a store may have.
pub const MAX_SHARDS: u32 = 256;

/// The most bytes in an id, a role, a type name, an index name or a commit message.
pub const MAX_NAME_BYTES: usize = 4 << 10;

/// The most bytes in one record's attrs.
pub const MAX_ATTRS_BYTES: usize = 1 << 20;

/// The most bytes in a memo, which is the private state that transactions store with one artifact.
pub const MAX_MEMO_BYTES: usize = 16 << 20;

/// The most commits in one load.
pub const MAX_COMMITS_PER_LOAD: u32 = 1_000_000;

/// The most distinct types in one load. This counts type names, and numeric tags from `FIRST_NAMED_TAG` up.
pub const MAX_TYPES_PER_LOAD: usize = 65_536;

/// The most components in an index.
pub const MAX_INDEX_COMPONENTS: usize = 32;

/// The first type tag that is assigned to a type name. Lower tags are used only when a user gives a type as a number.
pub const FIRST_NAMED_TAG: u32 = 1_000_000;

/// How long a replaced file is kept for the queries that may still read it.
pub const READER_GRACE: Duration = Duration::from_secs(60 * 60);

/// How long an uncommitted file is kept for the write that may still commit it. A write gives up after half this time.
pub const WRITER_GRACE: Duration = Duration::from_secs(24 * 60 * 60);

/// The longest that a write may ask others to wait for it.
pub const LONGEST_LEASE: Duration = Duration::from_secs(60);

/// How long a node may keep serving snapshots from the manifest that it has in memory, without checking the log again.
/// This is far below [`READER_GRACE`], so the files that the manifest lists still exist.
pub(crate) const MANIFEST_SHELF_LIFE: Duration = Duration::from_secs(60);

pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    match name.len() {
        0 => Err(StoreError::Refused(format!("{what} may not be empty"))),
        1..=MAX_NAME_BYTES => Ok(()),
        bytes => Err(StoreError::Refused(format!("{what} may have at most 4 KiB, and this has {bytes} bytes"))),
    }
}

/// Sizes that affect speed and memory use, but never query results. Tests shrink them to reach every path with few
/// rows.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// The most bytes that the cache holds.
    pub cache_bytes: u64,
    /// The most rows in a segment. A segment is read whole to verify its checksum, so this sets the cost of an uncached
    /// look-up.
    pub segment_rows: usize,
    /// A segment ends once its rows reach this many bytes, before compression.
    pub segment_bytes: usize,
    /// The most bytes of rows that are stored in the log's slots instead of in segment files. The limit applies to each
    /// kind of key (artifacts, edges, an index) in one write. Also, once a keyspace's rows in slots add up to this,
    /// they are compacted into a segment.
    pub inline_bytes: usize,
    /// Bytes of rows that are buffered or sorted before going to disk.
    pub sort_bytes: usize,
    /// The size of the pieces in which a content (a file that an artifact carries) is stored.
    pub content_piece_bytes: usize,
    /// The most rows in a part. A part also ends at 32 MiB.
    pub part_rows: usize,
    /// The number of slots between checkpoints. Opening a store replays at most about this many slots.
    pub checkpoint_slots: u64,
    /// How many inline runs (runs stored in the log's slots) a keyspace may have before they are compacted into a
    /// segment.
    pub inline_runs: usize,
    /// How many runs of similar size a keyspace may have before they are merged.
    pub segment_runs: usize,
    /// How many commit summaries stay in the manifest before they move to a history page.
    pub recent_commits: usize,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            cache_bytes: 1 << 30,
            segment_rows: 64 << 10,
            segment_bytes: 8 << 20,
            inline_bytes: 128 << 10,
            sort_bytes: 32 << 20,
            content_piece_bytes: 8 << 20,
            part_rows: 1 << 20,
            checkpoint_slots: 16,
            inline_runs: 32,
            segment_runs: 4,
            recent_commits: 1024,
        }
    }
}
