//! Execution plans: the ten operators that `docs/plans.md` describes.
//!
//! ```text
//! proto::Plan ─▶ ValidPlan ─▶ steps ─▶ rewritten, placed and pruned ─▶ DataFusion operators
//!                '──────────────────── plan ─────────────────────'     '──── operators ────'
//! ```
//!
//! Planning does no I/O and is deterministic. So a coordinator sends another node only the query and the number of a
//! step, and that node plans the same steps for itself.
//!
//! A plan is a DAG of *operators*, as the user wrote it. Each operator becomes one or more simpler *steps*. Start
//! reading at [`Query`].

mod operators;
mod plan;
mod query;

pub use operators::fragment::decode_fragment;
pub use operators::traversal::expand_for_peer;
pub use plan::Predicate;
pub use query::Query;
