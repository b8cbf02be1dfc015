//! Integration tests, with real nodes, real sockets and the real command. `harness` starts those, and `model` is a
//! naive implementation of plans to compare against.

#![allow(clippy::unwrap_used)]

mod harness;
mod model;

mod bombs;
mod cluster;
mod command;
mod faults;
mod fuzz;
mod jdbc;
mod jobs;
mod large_sql;
mod limits;
mod membership;
mod memory;
mod plan_cases;
mod random_plans;
mod random_sql;
mod released;
mod safety;
mod security;
mod services;
mod sql_cases;
mod telemetry;
mod tpch;
mod turns;
mod web;

/// Nodes that run in this process count their memory as those of the binary do.
#[global_allocator]
static ALLOCATOR: backsight_memory::Allocator = backsight_memory::Allocator;
