//! The messages that the store writes, in protobuf. `docs/formats.md` describes them and the rule for changing them.

use bytes::Bytes;
use prost::{Message, Oneof};

/// One entry of the log.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Slot {
    /// A random id, so that a writer whose reply was lost can tell whether the slot is its own.
    #[prost(string, tag = "1")]
    pub id: String,
    /// The id of the previous slot, so that a reader can detect a slot that belongs to a different log.
    #[prost(string, tag = "2")]
    pub previous: String,
    #[prost(oneof = "Entry", tags = "3, 4, 5")]
    pub entry: Option<Entry>,
}

#[derive(Clone, PartialEq, Oneof)]
#[allow(clippy::large_enum_variant, reason = "a slot is held only while it is read or written")]
pub(crate) enum Entry {
    /// The entry of slot 0, which creates the store. That slot's id is also the store's id.
    #[prost(message, tag = "3")]
    Genesis(Genesis),
    #[prost(message, tag = "4")]
    Writes(Writes),
    #[prost(message, tag = "5")]
    Upkeep(UpkeepEntry),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Genesis {
    #[prost(uint32, tag = "1")]
    pub shards: u32,
}

/// Writes that were waiting at the same time and share a slot.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Writes {
    #[prost(message, repeated, tag = "1")]
    pub writes: Vec<Write>,
}

/// The commits of one request: a load, a transaction, a job, or a change to a table or an index.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Write {
    #[prost(message, required, tag = "1")]
    pub summary: Summary,
    #[prost(message, required, tag = "2")]
    pub catalog: CatalogEntries,
    #[prost(message, repeated, tag = "3")]
    pub runs: Vec<Run>,
    #[prost(message, repeated, tag = "4")]
    pub tables: Vec<TableEdit>,
    /// The features that a reader needs to understand this write. They stay enabled from this write onwards.
    #[prost(string, repeated, tag = "5")]
    pub features: Vec<String>,
    /// The id of the `Lease` that the writer took for this write, or empty if it took none. Committing the write
    /// releases that lease.
    #[prost(string, tag = "6")]
    pub ends_lease: String,
}

/// What one commit does to a table.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct TableEdit {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Whether the existing table is dropped, with all its parts.
    #[prost(bool, tag = "2")]
    pub ends: bool,
    /// If set, a new table is created with this schema, which is an Arrow IPC stream.
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub begins: Option<Bytes>,
    #[prost(message, repeated, tag = "4")]
    pub added: Vec<Part>,
    #[prost(uint64, repeated, tag = "5")]
    pub removed: Vec<u64>,
}

/// A table from its creation until it is dropped or replaced.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct TableIncarnation {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(bytes = "bytes", tag = "2")]
    pub schema: Bytes,
    #[prost(uint64, tag = "3")]
    pub began: u64,
    #[prost(uint64, optional, tag = "4")]
    pub ended: Option<u64>,
    #[prost(message, repeated, tag = "5")]
    pub parts: Vec<Part>,
}

/// One immutable Parquet file of a table.
#[derive(Clone, PartialEq, Message)]
pub struct Part {
    /// The part's number. Numbers start at 1, follow commit order, and are never reused under the same table name.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// The logseq of the commit that added it.
    #[prost(uint64, tag = "2")]
    pub added: u64,
    #[prost(uint64, optional, tag = "3")]
    pub(crate) removed: Option<u64>,
    #[prost(string, tag = "4")]
    pub(crate) file: String,
    /// The size of the file.
    #[prost(uint64, tag = "5")]
    pub bytes: u64,
    /// The number of rows in the file.
    #[prost(uint64, tag = "6")]
    pub rows: u64,
    /// The SHA-256 of the file, in hex.
    #[prost(string, tag = "7")]
    pub sha256: String,
    /// A checksum for each 128 KiB, so that a query can fetch and check only the columns that it needs.
    #[prost(fixed64, repeated, tag = "8")]
    pub(crate) checksums: Vec<u64>,
    /// The bounds of the part's values, with one entry for each column of the table.
    #[prost(message, repeated, tag = "9")]
    pub(crate) ranges: Vec<ColumnRange>,
    /// Free text that a writer sets so that it can recognise the part later. A label that is not empty is unique among
    /// a table's current parts.
    #[prost(string, tag = "10")]
    pub label: String,
}

/// Bounds on a column of a part: UTF-8 for text, and otherwise a little-endian i128. A field is absent if its value is
/// unknown.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct ColumnRange {
    #[prost(bytes = "vec", optional, tag = "1")]
    pub least: Option<Vec<u8>>,
    #[prost(bytes = "vec", optional, tag = "2")]
    pub greatest: Option<Vec<u8>>,
    #[prost(uint64, optional, tag = "3")]
    pub nulls: Option<u64>,
}

/// Describes consecutive commits. The first commit has the time `first_time`, and each later commit is dated one
/// microsecond after the previous commit.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Summary {
    #[prost(uint64, tag = "1")]
    pub first_logseq: u64,
    #[prost(int64, tag = "2")]
    pub first_time: i64,
    #[prost(string, tag = "3")]
    pub message: String,
    #[prost(message, repeated, tag = "4")]
    pub commits: Vec<Counts>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Counts {
    #[prost(uint64, tag = "1")]
    pub artifacts: u64,
    #[prost(uint64, tag = "2")]
    pub edges: u64,
    #[prost(uint64, tag = "3")]
    pub tombstones: u64,
}

/// What a write adds to the catalog, or in a checkpoint the whole catalog.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct CatalogEntries {
    #[prost(message, repeated, tag = "1")]
    pub types: Vec<TypeName>,
    /// Type tags that records already use as plain numbers, though they lie in the range from which type names get
    /// their tags. These tags must never be assigned to a name.
    #[prost(uint32, repeated, tag = "2")]
    pub reserved_tags: Vec<u32>,
    /// Index definitions. Each entry replaces any existing definition with the same id.
    #[prost(message, repeated, tag = "3")]
    pub indexes: Vec<IndexEntry>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct TypeName {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint32, tag = "2")]
    pub tag: u32,
    #[prost(uint64, tag = "3")]
    pub logseq: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct IndexEntry {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(uint32, tag = "3")]
    pub type_tag: u32,
    /// The attributes that the index sorts by, as `backsight index create --on` takes them: `sym:text,px:decimal desc`.
    #[prost(string, tag = "4")]
    pub components: String,
    #[prost(bool, tag = "5")]
    pub unique: bool,
    #[prost(uint64, tag = "6")]
    pub created: u64,
    #[prost(uint64, optional, tag = "7")]
    pub dropped: Option<u64>,
}

/// All the rows written to one keyspace in a range of logseqs, sorted by (key, logseq) across its segments.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Run {
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    #[prost(uint32, tag = "2")]
    pub key_kind: u32,
    #[prost(uint32, tag = "3")]
    pub index_id: u32,
    /// The run's first logseq. Segments store logseqs as offsets from it, so a write can be rebased without rewriting
    /// its files.
    #[prost(uint64, tag = "4")]
    pub first_logseq: u64,
    #[prost(uint64, tag = "5")]
    pub last_logseq: u64,
    #[prost(message, repeated, tag = "6")]
    pub segments: Vec<Segment>,
    /// Whether the run holds the outcomes of idempotent writes. Their keys have the same form as artifacts' keys.
    #[prost(bool, tag = "7")]
    pub of_writes: bool,
}

/// The outcome of an idempotent write. It is stored in the annex (the internal extra bytes) of a row whose key is the
/// idempotency key, and whose logseq is that of the write's last commit.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Outcome {
    #[prost(uint64, tag = "1")]
    pub commits: u64,
    #[prost(uint64, tag = "2")]
    pub rows: u64,
    #[prost(uint64, tag = "3")]
    pub parts: u64,
}

/// The location of some rows, and the statistics that let a read skip them.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Segment {
    #[prost(uint64, tag = "1")]
    pub rows: u64,
    /// Bytes of the keys, attrs and annexes, before compression.
    #[prost(uint64, tag = "2")]
    pub raw_bytes: u64,
    #[prost(bytes = "bytes", tag = "3")]
    pub first_key: Bytes,
    #[prost(bytes = "bytes", tag = "4")]
    pub last_key: Bytes,
    #[prost(uint64, tag = "5")]
    pub least_offset: u64,
    #[prost(uint64, tag = "6")]
    pub greatest_offset: u64,
    /// The Parquet file. If there is no file, the rows are in `inline`.
    #[prost(message, optional, tag = "7")]
    pub file: Option<SegmentFile>,
    #[prost(bytes = "bytes", tag = "8")]
    pub inline: Bytes,
    /// An upper bound on the size of the segment's largest row, measured in the same way as `raw_bytes`. Release 0.1
    /// sizes its batches by it.
    #[prost(uint64, tag = "9")]
    pub widest_row: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SegmentFile {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint64, tag = "2")]
    pub bytes: u64,
    #[prost(fixed64, tag = "3")]
    pub checksum: u64,
    #[prost(uint64, tag = "4")]
    pub bloom_offset: u64,
    #[prost(uint64, tag = "5")]
    pub bloom_bytes: u64,
    /// The Bloom filter is fetched without the rest of the file, so it needs a separate checksum.
    #[prost(fixed64, tag = "6")]
    pub bloom_checksum: u64,
}

/// A maintenance entry in the log, such as a compaction, an expiry or a lease. It is not a commit, so it has no logseq.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct UpkeepEntry {
    #[prost(int64, tag = "1")]
    pub time: i64,
    /// The slot of the previous upkeep entry, or 0. A sweep follows this chain to find recently replaced files.
    #[prost(uint64, tag = "2")]
    pub previous_slot: u64,
    /// The runs that compaction produced. Each merged run replaces the existing runs of the same keyspace that lie
    /// within its logseq range.
    #[prost(message, repeated, tag = "3")]
    pub merged: Vec<Run>,
    /// The segment files of the replaced runs.
    #[prost(string, repeated, tag = "4")]
    pub retired: Vec<String>,
    /// A history page that replaces the oldest commit summaries in the manifest.
    #[prost(message, optional, tag = "5")]
    pub page: Option<PageRef>,
    #[prost(uint64, optional, tag = "6")]
    pub expire_before: Option<u64>,
    /// The features that the operator turned on.
    #[prost(string, repeated, tag = "7")]
    pub features: Vec<String>,
    #[prost(message, optional, tag = "8")]
    pub lease: Option<Lease>,
    /// The id of a lease that its holder released without committing a write.
    #[prost(string, tag = "9")]
    pub ends_lease: String,
    /// If set, announces that a sweep (garbage collection) is about to remove the files that were stored before this
    /// time and that the log does not refer to.
    #[prost(int64, optional, tag = "10")]
    pub swept_before: Option<i64>,
}

/// A request that other writers not change what `reads` lists before the time `until`.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Lease {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(message, required, tag = "2")]
    pub reads: Reads,
    #[prost(int64, tag = "3")]
    pub until: i64,
}

/// What a write depends on.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Reads {
    /// The rows and columns of these tables.
    #[prost(string, repeated, tag = "1")]
    pub tables: Vec<String>,
    /// Whether these tables exist, and their columns.
    #[prost(string, repeated, tag = "2")]
    pub schemas: Vec<String>,
    #[prost(bool, tag = "3")]
    pub everything: bool,
}

/// A record that a sweep (garbage collection) was announced in log slot `slot`. The sweep removes unreferenced files
/// that were stored before the time `before`, which is copied from `UpkeepEntry::swept_before`.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Sweep {
    #[prost(uint64, tag = "1")]
    pub slot: u64,
    #[prost(int64, tag = "2")]
    pub before: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct PageRef {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint64, tag = "2")]
    pub first_logseq: u64,
    #[prost(uint64, tag = "3")]
    pub last_logseq: u64,
    #[prost(int64, tag = "4")]
    pub first_time: i64,
}

/// The summaries of old commits. They are kept out of checkpoints, so that checkpoints do not grow with the store's
/// age.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct HistoryPage {
    #[prost(message, repeated, tag = "1")]
    pub summaries: Vec<Summary>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Expiry {
    #[prost(uint64, tag = "1")]
    pub before: u64,
    #[prost(int64, tag = "2")]
    pub time: i64,
}

/// The state of the store after replaying the log up to some slot.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Checkpoint {
    #[prost(string, tag = "1")]
    pub store_id: String,
    #[prost(uint32, tag = "2")]
    pub shards: u32,
    #[prost(uint64, tag = "3")]
    pub next_slot: u64,
    #[prost(string, tag = "4")]
    pub last_slot_id: String,
    #[prost(uint64, tag = "5")]
    pub last_upkeep_slot: u64,
    #[prost(uint64, tag = "6")]
    pub logseq: u64,
    #[prost(int64, tag = "7")]
    pub time: i64,
    #[prost(message, required, tag = "8")]
    pub catalog: CatalogEntries,
    #[prost(message, repeated, tag = "9")]
    pub runs: Vec<Run>,
    #[prost(message, repeated, tag = "10")]
    pub pages: Vec<PageRef>,
    #[prost(message, repeated, tag = "11")]
    pub recent: Vec<Summary>,
    #[prost(message, repeated, tag = "12")]
    pub expiries: Vec<Expiry>,
    #[prost(message, repeated, tag = "13")]
    pub tables: Vec<TableIncarnation>,
    #[prost(string, repeated, tag = "14")]
    pub features: Vec<String>,
    /// The first release of Backsight writes checkpoints without `leases` and `sweeps`. These two fields matter only to
    /// writes that are under way.
    #[prost(message, repeated, tag = "15")]
    pub leases: Vec<Lease>,
    #[prost(message, repeated, tag = "16")]
    pub sweeps: Vec<Sweep>,
}

/// The store's internal data about an artifact, kept in the `annex` field of its row. Mainly it locates the artifact's
/// content (its attached file). An empty `name` means that there is no content.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct ContentRef {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint64, tag = "2")]
    pub pieces: u64,
    #[prost(uint64, tag = "3")]
    pub bytes: u64,
    #[prost(bytes = "vec", tag = "4")]
    pub sha256: Vec<u8>,
    /// Whether Backsight itself wrote the artifact, to record lineage. If so, no load may change the artifact.
    #[prost(bool, tag = "5")]
    pub is_lineage: bool,
    /// Set if the content is stored as one Parquet file instead of being split into pieces. Tables can then use that
    /// same file as a part, without copying it.
    #[prost(message, optional, tag = "6")]
    pub part: Option<Part>,
    /// The columns that `part.ranges` gives the least and greatest values of, as a schema in an Arrow IPC stream.
    #[prost(bytes = "bytes", tag = "7")]
    pub part_schema: Bytes,
    /// Private state that transactions store with the artifact. Queries do not see it.
    #[prost(bytes = "bytes", tag = "8")]
    pub memo: Bytes,
}

/// A file that was uploaded for a job.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct UploadNote {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, required, tag = "2")]
    pub content: ContentRef,
    #[prost(bool, tag = "3")]
    pub is_new: bool,
    #[prost(int64, tag = "4")]
    pub time: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ContentPiece {
    #[prost(bytes = "bytes", tag = "1")]
    pub data: Bytes,
}
