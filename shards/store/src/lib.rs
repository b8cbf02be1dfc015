//! The store: every version of every record, in a folder or on S3.
//!
//! ```text
//!   write ── sorts a load into runs ──▶ segment ◀── read ──▶ Arrow
//!     │                                    ▲          │
//!     └── claims a slot ──▶ log ── names ──┘        cache
//!                            ▲
//!                         upkeep
//! ```
//!
//! The object store holds all state. The *log* is a series of numbered objects, called *slots*, that hold commits.
//! Replaying the log gives a *manifest*, which lists the tables and the runs of each [`Keyspace`]. A *run* is a sorted
//! sequence of rows, cut into Parquet files called *segments*. `docs/architecture.md` follows a write and a query
//! through the code.
//!
//! Start at [`Store`], whose methods are async. Behind it, sorting and decoding are plain blocking code that runs off
//! the I/O threads, so a store needs a multi-threaded Tokio runtime.

mod backend;
mod cache;
mod clock;
mod contents;
mod environment;
mod error;
mod features;
mod format;
mod framing;
mod ids;
mod index;
pub mod job;
pub mod limits;
mod log;
mod merge;
mod objects;
mod parallel;
mod read;
mod rows;
mod segment;
pub mod simd;
mod sort;
mod spill_file;
mod store;
pub mod table;
#[cfg(test)]
mod tests;
mod uncommitted;
mod upkeep;
mod versions;
mod write;

pub use backend::Settings;
pub use backsight_key::KeyRange;
pub use cache::{NodeId, NodeSet, PeerDictionary};
pub use contents::{Content, ContentWriter, Contents};
pub use environment::{Clock, Entropy, Machine};
pub use error::{Result, StoreError};
pub use features::{FORMAT_VERSIONS, Feature, Features};
pub use ids::{Family, Keyspace, Logseq, ShardCount, ShardId, TypeRef, TypeTag, routing_hash};
pub use index::{Cell, Component, ComponentType, Index, parse_time};
pub use limits::Sizes;
pub use log::{Ancestry, Commit, LogPosition};
pub use objects::{FolderError, Location, STAGING};
pub use parallel::in_parallel;
pub use read::{Accelerations, Access, Batches, BoundFilter, Column, Filter, Numbered, Reader, Scan, Seeds, Snapshot};
pub use segment::ReadProgress;
pub use store::{ShardSize, Store};
pub use uncommitted::{Handover, Uncommitted};
pub use upkeep::{Compacted, Copied, Damage, Grace, Upkeep, Verified};
pub use write::{
    ArtifactState, Committer, Identity, Landed, Lease, Load, Loaded, ReadSet, Record, Transaction, WriteKey,
};
