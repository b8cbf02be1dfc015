//! The lowest layer of the planner: what every kind of query needs in order to run.
//!
//! - [`Resources`] are what the queries of one node share: memory, threads, the store and the channels to other nodes.
//! - A [`Supervisor`] runs one query's tasks. It counts their memory and their time, and can stop them.
//! - [`with_retries`] runs a query again, in another [`RunMode`], when it loses a node or runs out of memory.
//! - [`Cluster`] and [`Ownership`] say which node serves which shard.
//! - [`LeafExec`] is the DataFusion operator of every source of rows, and [`exec`] builds plans out of it.
//! - [`QueryError`] says why a query failed, in a way that survives DataFusion and the network.

mod cluster;
pub mod columns;
mod error;
pub mod error_texts;
pub mod exec;
mod leaf;
pub mod memory;
mod metrics;
mod mode;
mod remote;
mod resources;
mod retry;
mod supervisor;
mod threads;

pub use cluster::{Channel, Cluster, Member, Ownership, RemoteShards, ancestry, check_position, position_message};
pub use error::{QueryError, Result};
pub use leaf::{Leaf, LeafExec, LeafKind};
pub use metrics::{StepId, StepMetrics, StepRecorder};
pub use mode::{RUN_HEADER, RunMode};
pub use remote::{Channels, Codec, DecodeLeaf, NO_FUNCTIONS, decode_schema, encode_schema, url};
pub use resources::Resources;
pub use retry::{Attempts, with_retries};
pub use supervisor::{Supervisor, check_interrupt, check_room, spawn_blocking};
pub use threads::STACK_BYTES;
