//! A Backsight node, and the `backsight` command.
//!
//! With `--data` the command starts a node inside its own process and calls it through the same gRPC service as it
//! would over the network, so embedded and clustered use share one path.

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
