//! The test harness. It starts nodes in this process or as child processes, runs the `backsight` command, and converts
//! results to JSON lines.
//!
//! A test that uses a [`Cluster`] needs `#[tokio::test(flavor = "multi_thread")]`. Everything listens on loopback, and
//! ends when its handle is dropped.

mod calls;
mod cluster;
mod command;
mod http;
mod matrix;
mod proxy;
mod server;
pub mod simulation;
pub mod tpch;

pub use calls::{Calls, QueryResult, json_lines, plan, request};
pub use cluster::{Cluster, Shape, tiny};
pub use command::{Folder, Outcome};
pub use http::{Http, run_event};
pub use matrix::{Matrix, WITHOUTS};
pub use proxy::{Proxy, Relay};
pub use server::{Port, S3Server, Server};

/// Asserts that a message holds each of some phrases.
#[track_caller]
pub fn assert_mentions(message: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(message.contains(phrase), "`{phrase}` is not in: {message:.2000}");
    }
}

/// Waits until a condition holds, and fails after a minute.
#[track_caller]
pub fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while !is_so() {
        assert!(std::time::Instant::now() < deadline, "it never came about that {what}");
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
}

/// A client of HTTP that goes through no proxy.
#[allow(deprecated)]
pub fn http() -> reqwest::blocking::ClientBuilder {
    drop(rustls::crypto::ring::default_provider().install_default());
    reqwest::blocking::Client::builder().no_proxy()
}

/// A process's memory in MiB. `name` is a field of Linux's `/proc/<pid>/status`: `VmRSS` for the current size, or
/// `VmHWM` for the peak.
pub fn memory(process: u32, name: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(name))?;
    Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? >> 10)
}

/// The seeds for a random test: `usual`, unless an environment variable such as `SEEDS=100..200` overrides it.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(given) = std::env::var("SEEDS") else { return usual };
    let (first, end) = given.split_once("..").expect("SEEDS is like 100..200");
    first.parse().unwrap()..end.parse().unwrap()
}
