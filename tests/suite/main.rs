//! What crosses crates: real nodes, real sockets and the real command.

#![allow(clippy::unwrap_used)]

mod harness;
mod model;

mod cluster;
mod command;
mod jdbc;
mod jobs;
mod limits;
mod plan_cases;
mod random_plans;
mod random_sql;
mod released;
mod services;
mod sql_cases;
mod tpch;
mod web;
