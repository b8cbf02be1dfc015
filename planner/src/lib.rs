//! Turns execution plans and SQL into DataFusion plans, and runs them over the nodes of a cluster.
//!
//! ```text
//! proto::Plan ─▶ ValidPlan ─▶ steps ─▶ rewritten, placed and pruned ─▶ operators
//!                '──────────────────── plan ─────────────────────'
//! ```
//!
//! Planning is pure and repeatable. So a coordinator sends a node only the query and the number of a step, and the
//! node plans the same steps for itself. SQL goes through DataFusion's own planner, in the module `sql`.

mod answer;
mod cluster;
pub mod columns;
mod cursor;
mod engine;
mod error;
mod exit;
mod expr;
mod functions;
mod measure;
mod operators;
mod parts;
mod plan;
mod query;
mod sql;
mod tables;
mod threads;
mod worker;

pub use answer::Answer;
pub use cluster::{Channel, Cluster, Member, Ownership, ancestry, check_position, position_message};
pub use engine::{Engine, Writing};
pub use error::{QueryError, Result};
pub use expr::outside::{Expression, TextFunction};
pub use parts::read_part;
pub use query::resolve;
pub use sql::dialect::{first_word, split_statements};
pub use sql::{CATALOG, Description, Listed, PUBLIC, SCHEMAS, list_relations};
pub use tables::{Ingest, Ingested, check_writable, find_table};
pub use threads::STACK_BYTES;
