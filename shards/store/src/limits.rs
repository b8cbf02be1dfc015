//! The store's limits, and the sizes that shape its files.

use std::time::Duration;

use crate::{Result, StoreError};

/// Shards in a store.
pub const MAX_SHARDS: u32 = 256;

/// Bytes of an id, a role, a type name, an index name or a commit message.
pub const MAX_NAME_BYTES: usize = 4 << 10;

/// Bytes of one record's attrs.
pub const MAX_ATTRS_BYTES: usize = 1 << 20;

/// Bytes that transactions remember about one artifact.
pub const MAX_MEMO_BYTES: usize = 16 << 20;

/// Commits in one load.
pub const MAX_COMMITS_PER_LOAD: u32 = 1_000_000;

/// Distinct type names, and distinct tags in the range of names, in one load.
pub const MAX_TYPES_PER_LOAD: usize = 65_536;

/// Components of an index.
pub const MAX_INDEX_COMPONENTS: usize = 32;

/// The tag of the first type name.
pub const FIRST_NAMED_TAG: u32 = 1_000_000;

/// How long a replaced file is kept for the queries that may still read it.
pub const READER_GRACE: Duration = Duration::from_secs(60 * 60);

/// How long an uncommitted file is kept for the write that may still commit it. A write gives up after half this time.
pub const WRITER_GRACE: Duration = Duration::from_secs(24 * 60 * 60);

/// The longest that a write may ask others to wait for it.
pub const LONGEST_LEASE: Duration = Duration::from_secs(60);

/// How stale a node's manifest may be when the node serves a snapshot that it already has. Far below [`READER_GRACE`].
pub(crate) const MANIFEST_SHELF_LIFE: Duration = Duration::from_secs(60);

pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    match name.len() {
        0 => Err(StoreError::Refused(format!("{what} may not be empty"))),
        1..=MAX_NAME_BYTES => Ok(()),
        bytes => Err(StoreError::Refused(format!("{what} may have at most 4 KiB, and this has {bytes} bytes"))),
    }
}

/// Sizes that change speed and memory, never an answer. Tests shrink them to reach every path with few rows.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// Bytes of the cache.
    pub cache_bytes: u64,
    /// Rows of a segment. A segment is read whole to verify its checksum, so this sets the cost of an uncached look-up.
    pub segment_rows: usize,
    /// Bytes of a segment before compression.
    pub segment_bytes: usize,
    /// Bytes of rows that a write may keep inside its slot for one family, and that a keyspace may keep in slots.
    pub inline_bytes: usize,
    /// Bytes of rows that are buffered or sorted before going to disk.
    pub sort_bytes: usize,
    /// Bytes of one piece of a content.
    pub content_piece_bytes: usize,
    /// Rows of a part. A part also ends at 32 MiB.
    pub part_rows: usize,
    /// Slots between checkpoints, and so about the most that opening a store reads.
    pub checkpoint_slots: u64,
    /// Runs inside slots that a keyspace may have before they are compacted into a segment.
    pub inline_runs: usize,
    /// Runs of like size that a keyspace may have before they are merged.
    pub segment_runs: usize,
    /// Commits whose descriptions stay in the manifest before they move to a history page.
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
