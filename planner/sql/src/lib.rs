//! SQL, planned so that a statement gives the same bytes at one snapshot on any number of nodes.
//!
//! Backsight works out what a statement means, and DataFusion optimizes and runs that:
//!
//! ```text
//! text ─▶ parse ─▶ bind ─▶ natural order ─▶ lower ─▶ optimize ─▶ physical plan ─▶ distribute ─▶ execute
//!                  └──────── algebra ────────┘       └────────────── DataFusion ────────────┘
//! ```
//!
//! [`Statement`] takes a text through all the steps, so start reading there. Parsing, and the binding of expressions
//! over one row, are in `backsight-functions`. `relations` and `tables` say what may follow `FROM`. [`mod@write`] has
//! the statements that commit, and [`Ingest`] stores the rows of those statements and of imports. `upstream` lists the
//! DataFusion bugs that are worked around.

mod algebra;
mod asof;
mod bind;
mod codec;
mod distribute;
mod execute;
mod ingest;
mod optimize;
mod relations;
mod statement;
mod table_functions;
mod tables;
mod upstream;
pub mod write;

use backsight_functions::session::{CATALOG, PUBLIC};
pub use codec::OperatorCodec;
pub use execute::supervise;
pub use ingest::{Ingest, Ingested};
pub use statement::Statement;
pub use tables::leaf::decode_scan;
pub use tables::listings::{RelationInfo, list_relations};

const INDEXES: &str = "indexes";
const INFORMATION_SCHEMA: &str = "information_schema";

/// The schemas of the catalog.
pub const SCHEMAS: [&str; 3] = [INDEXES, INFORMATION_SCHEMA, PUBLIC];
