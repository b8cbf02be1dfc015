//! Measures the goals that `docs/performance.md` reports. Each is a size, or a ratio to a *peer*: another engine that
//! does the same work in the same run.
//!
//! `cargo bench --bench goals -- NAME…` runs the named goals. With no name it runs them all.

#![allow(clippy::unwrap_used)]

mod age;
mod commits;
#[allow(dead_code, unused_imports)]
#[path = "../suite/harness/mod.rs"]
mod harness;
mod index_pages;
mod overload;
mod packer;
mod simd;
mod slow_client;
mod soak;
mod tpch;

use std::time::{Duration, Instant};

use harness::memory;

/// The same allocator as the `backsight` binary, so that Backsight and another engine that runs in this process are
/// compared fairly.
#[global_allocator]
static ALLOCATOR: backsight_memory::Allocator = backsight_memory::Allocator;

#[tokio::main]
async fn main() {
    let asked: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let all = ["index-pages", "age", "commits", "tpch", "slow-client", "packer", "faults", "soak", "overload", "simd"];
    if let Some(unknown) = asked.iter().find(|name| !all.contains(&name.as_str())) {
        eprintln!("there is no benchmark `{unknown}`; there are {}", all.join(", "));
        std::process::exit(2);
    }
    for name in all.into_iter().filter(|name| asked.is_empty() || asked.iter().any(|asked| asked == name)) {
        println!("\n# {name}");
        match name {
            "index-pages" => index_pages::run().await,
            "age" => age::run().await,
            "commits" => commits::run().await,
            "tpch" => tpch::run().await,
            "slow-client" => slow_client::run().await,
            "faults" => println!("no promise broken: {}", harness::simulation::run_all(harness::seeds(0..1000)).await),
            "soak" => soak::run().await,
            "overload" => overload::run().await,
            "simd" => simd::run(),
            _ => packer::run(),
        }
    }
}

async fn time<T>(work: impl Future<Output = T>) -> (Duration, T) {
    let started = Instant::now();
    let outcome = work.await;
    (started.elapsed(), outcome)
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}
