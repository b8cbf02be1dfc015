//! Runs of sorted rows, and the segments that hold them.
//!
//! A *run* holds the rows written to one keyspace in a range of commits. It is cut into *segments*, each a Parquet file
//! with a Bloom filter. A small run is *inline* instead: its rows are stored in the log's slot.

mod columns;
mod cursor;
mod fetch;
mod file;
mod writer;

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use backsight_key::{Entry, IndexId, KeyKind, record};
pub(crate) use cursor::RunCursor;
pub use fetch::ReadProgress;
pub(crate) use fetch::{CacheEntry, Caching, Fetch, Segments};
pub(crate) use file::VERSION_KEY;
use object_store::path::Path;
pub(crate) use writer::RunWriter;

use crate::format::{self, SegmentFile};
use crate::objects::{self, SEGMENTS};
use crate::rows::RowBuffer;
use crate::{Family, Keyspace, Result, ShardId};

/// All the rows written to one keyspace in a range of logseqs, sorted by (key, logseq). The runs of a keyspace never
/// overlap.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub keyspace: Keyspace,
    pub first: u64,
    pub last: u64,
    pub segments: Arc<[Segment]>,
}

#[derive(Debug)]
pub(crate) struct Segment {
    pub about: format::Segment,
    /// The decoded form of the rows that are stored in the log itself (`about.inline`). It is filled on first use.
    inline: OnceLock<Arc<RowBuffer>>,
}

impl Run {
    fn new(
        keyspace: Keyspace,
        logseqs: RangeInclusive<u64>,
        segments: impl IntoIterator<Item = format::Segment>,
    ) -> Self {
        let segments = segments.into_iter().map(|about| Segment { about, inline: OnceLock::new() }).collect();
        Self { keyspace, first: *logseqs.start(), last: *logseqs.end(), segments }
    }

    /// Returns `None` if the run's key kind is unknown.
    pub(crate) fn from_format(run: &format::Run) -> Option<Self> {
        let family = match KeyKind::try_from(u8::try_from(run.key_kind).ok()?).ok()? {
            KeyKind::Artifact if run.of_writes => Family::Writes,
            KeyKind::Artifact => Family::Artifacts,
            KeyKind::Edge => Family::Edges,
            KeyKind::ReverseEdge => Family::ReverseEdges,
            KeyKind::Index => Family::Index(IndexId(run.index_id)),
        };
        let logseqs = run.first_logseq..=run.last_logseq;
        Some(Self::new(family.in_shard(ShardId(run.shard)), logseqs, run.segments.iter().cloned()))
    }

    pub(crate) fn to_format(&self) -> format::Run {
        format::Run {
            shard: self.keyspace.shard.0,
            key_kind: self.keyspace.family.key_kind() as u32,
            index_id: if let Family::Index(id) = self.keyspace.family { id.0 } else { 0 },
            of_writes: self.keyspace.family == Family::Writes,
            first_logseq: self.first,
            last_logseq: self.last,
            segments: self.segments.iter().map(|segment| segment.about.clone()).collect(),
        }
    }

    /// Returns this run with its logseqs shifted, so that its first commit is `first`.
    pub(crate) fn moved_to(&self, first: u64) -> Self {
        Self { first, last: first + (self.last - self.first), ..self.clone() }
    }

    pub(crate) fn rows(&self) -> u64 {
        self.segments.iter().map(|segment| segment.about.rows).sum()
    }

    pub(crate) fn raw_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.about.raw_bytes).sum()
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &SegmentFile> {
        self.segments.iter().filter_map(|segment| segment.about.file.as_ref())
    }

    /// Whether its rows are in the log itself.
    pub(crate) fn is_inline(&self) -> bool {
        self.files().next().is_none()
    }
}

impl SegmentFile {
    pub(crate) fn path(&self) -> Path {
        objects::path(SEGMENTS, &self.name)
    }
}

/// Returns a key's *probe*: the prefix of the key that is stored in Bloom filters. For a record, that is the artifact
/// id that the key starts with. For an index entry, it is all the indexed values.
pub(crate) fn probe_of(family: Family, key: &[u8]) -> Result<&[u8]> {
    Ok(match family {
        Family::Index(_) => Entry::parse(key)?.unique_prefix,
        _ => &key[..record::node_prefix_len(key)?],
    })
}
