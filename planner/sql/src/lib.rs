//! SQL, planned so that a statement gives the same bytes at one snapshot on any number of nodes.
//!
//! DataFusion does the planning, and Backsight's own passes stand before, between and after its steps:
//!
//! ```text
//! text ─▶ dialect, syntax, names, membership ─▶ DataFusion's planner ─▶ common types, exactness, order
//!      ─▶ DataFusion's optimizer ─▶ guards, constants ─▶ DataFusion's physical planner ─▶ distribute
//! ```
//!
//! [`Statement`] takes a text through all the passes, so start reading there. The dialect, the syntax check and common
//! types are in `backsight-functions`. `relations` and `tables` say what may follow `FROM`. [`mod@write`] has the
//! statements that commit, and [`Ingest`] stores their rows and those of an import.

mod constants;
mod distribute;
mod exactness;
mod guards;
mod ingest;
mod json;
mod letter_case;
mod membership;
mod names;
mod order;
mod relations;
mod statement;
mod table_functions;
mod tables;
pub mod write;

use backsight_functions::session::{CATALOG, PUBLIC};
pub use ingest::{Ingest, Ingested};
pub use statement::Statement;
pub use tables::leaf::decode_scan;
pub use tables::listings::{RelationInfo, list_relations};

const INDEXES: &str = "indexes";
const INFORMATION_SCHEMA: &str = "information_schema";

/// The schemas of the catalog.
pub const SCHEMAS: [&str; 3] = [INDEXES, INFORMATION_SCHEMA, PUBLIC];
