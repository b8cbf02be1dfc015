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
mod web;
