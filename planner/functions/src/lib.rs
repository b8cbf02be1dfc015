//! The part of SQL that execution plans have too: its dialect, its functions, and its expressions over one row.
//!
//! - [`builtin`] has Backsight's own functions. **To add a SQL function**, write it there and list it in
//!   `builtin::register`. Every node then finds it by name, in SQL and in plans.
//! - [`session`] puts those together with DataFusion's functions, rules and options.
//! - [`dialect`] parses text, and [`Formula`] is an expression in a plan, parsed and typed.
//! - [`result_types`] gives results the Arrow types that every client can read.

pub mod builtin;
pub mod common_type;
mod context;
pub mod dialect;
pub mod expr;
pub mod result_types;
pub mod session;
pub mod syntax;

pub use context::{Context, Tables};
pub use expr::standalone::{Expression, TextFunction};
pub use expr::{CompiledFormula, Formula, is_hidden};
