//! SQL whose answers repeat to the bit.
//!
//! ```text
//! text ─▶ dialect ─▶ syntax, names, membership ─▶ DataFusion's planner ─▶ common types, exactness, natural order
//!      ─▶ DataFusion's optimizer ─▶ guards, constants ─▶ stages
//! ```

pub(crate) mod common_type;
mod constants;
pub(crate) mod context;
pub(crate) mod dialect;
mod distribute;
pub(crate) mod exactness;
mod guards;
mod json;
mod letter_case;
mod membership;
mod names;
mod order;
mod relations;
mod request;
pub(crate) mod session;
mod statement;
mod syntax;
mod table_functions;
mod tables;
mod write;

pub use request::Description;
pub(crate) use request::{answer, describe};
pub(crate) use statement::Statement;
pub(crate) use tables::leaf::LeafExec;
pub use tables::listings::{Listed, list_relations};

use crate::QueryError;

/// The one catalog.
pub const CATALOG: &str = "backsight";

/// The schema of every table.
pub const PUBLIC: &str = "public";
const INDEXES: &str = "indexes";
const INFORMATION_SCHEMA: &str = "information_schema";

/// The schemas of the catalog.
pub const SCHEMAS: [&str; 3] = [INDEXES, INFORMATION_SCHEMA, PUBLIC];

/// A mistake at a place in the text. Line 0 is no place.
fn at(error: QueryError, line: u64, column: u64) -> QueryError {
    let (QueryError::Invalid(problem) | QueryError::NotFound(problem)) = &error else { return error };
    let problem = problem.trim_end().replace('\n', " ");
    QueryError::Invalid(if line == 0 { problem } else { format!("line {line}, column {column}: {problem}") })
}
