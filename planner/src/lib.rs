//! The planner: requests in, answers out. [`Engine`] runs execution plans and SQL over the nodes of a cluster.
//!
//! It is the top of six crates, each of which uses only those below it:
//!
//! ```text
//! planner            snapshots, pages, retries of writes, and the worker that runs other nodes' stages
//! planner/sql        from SQL text to stages: types, exact numbers, natural order, relations, writes
//! planner/plans      execution plans: validation, rewrites, the ten operators
//! planner/scan       finding and reading tables and records
//! planner/functions  the dialect, functions and expressions that plans and SQL share
//! planner/runtime    memory, threads, metrics, who owns which shard, errors
//! ```

mod answer;
mod engine;
mod sql_call;
mod worker;

pub use answer::Answer;
pub use backsight_functions::dialect::{first_word, split_statements};
pub use backsight_functions::session::{CATALOG, PUBLIC};
pub use backsight_functions::{Expression, TextFunction};
pub use backsight_runtime::memory::Limits as QueryLimits;
pub use backsight_runtime::{
    Channel, Cluster, Member, Ownership, QueryError, Result, STACK_BYTES, Supervisor, ancestry, check_position,
    columns, position_message,
};
pub use backsight_scan::catalog::{check_writable, find_table};
pub use backsight_scan::read_part;
pub use backsight_scan::snapshot::resolve;
pub use backsight_sql::{Ingest, Ingested, RelationInfo, SCHEMAS, list_relations};
pub use engine::{Engine, WriteAccess};
pub use sql_call::Description;
