//! A Backsight node, and the `backsight` command.
//!
//! With `--data` the command starts a node inside its own process and calls it through the same gRPC service as it
//! would over the network, so embedded and clustered use share one path.
//!
//! Where things are:
//!
//! - `cli`: the command. It parses flags, reads the user's files, and calls a node.
//! - `node`: the server, with its gRPC, Flight and HTTP services, its limits, its security and its peers.
//! - `jobs`: batch jobs (netting and oppset indexing), and the scheduling of their tasks over the nodes.
//! - `lineage`: the queries behind the lineage page and the pictures of `trace`.
//!
//! A *logseq* is the number of a commit in the store's log, and a *snapshot* is the store as of one logseq.

pub mod cli;
mod error;
mod ipc;
mod jobs;
mod lineage;
mod machine;
pub mod node;
mod telemetry;
mod values;

pub use error::{Error, Result};
