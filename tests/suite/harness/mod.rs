//! Nodes in this process, nodes in processes of their own, the command, and results as JSON lines.
//!
//! A test that uses a [`Cluster`] needs `#[tokio::test(flavor = "multi_thread")]`. Everything listens on loopback, and
//! ends when its handle is dropped.

mod calls;
mod cluster;
mod command;
mod http;
mod matrix;
mod server;
pub mod tpch;

pub use calls::{Calls, Rows, json_lines, plan, request};
pub use cluster::{Cluster, Shape, tiny};
pub use command::{Folder, Outcome};
pub use http::{Http, run_event};
pub use matrix::{Matrix, WITHOUTS};
pub use server::{Port, S3Server, Server};

/// Asserts that a message holds each of some phrases.
#[track_caller]
pub fn assert_mentions(message: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(message.contains(phrase), "`{phrase}` is not in: {message:.2000}");
    }
}
