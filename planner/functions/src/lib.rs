//! The parts of SQL that execution plans also use: the dialect, the functions, and expressions over one row.
//!
//! - [`dialect`] parses text, [`mod@bind`] finds what its names mean, and [`typing`] gives each node its type.
//! - [`builtin`] has Backsight's own functions, and [`session`] puts them together with DataFusion's.
//! - [`Formula`] is an expression in a plan, parsed and typed.
//! - [`result_types`] gives results the Arrow types that every client can read.
//!
//! **To add a SQL function** that can be written in terms of existing functions, add it to `bind/shorthands.rs`.
//! Otherwise write it in [`builtin`] and list it in `builtin::register`. Every node then finds it by name, in SQL and
//! in plans.

pub mod asof_syntax;
pub mod bind;
pub mod builtin;
mod context;
pub mod dialect;
pub mod expr;
pub mod json;
pub mod result_types;
pub mod session;
pub mod syntax;
pub mod typing;

pub use context::Context;
pub use expr::standalone::{Expression, TextFunction};
pub use expr::{CompiledFormula, Formula, is_hidden};
pub use typing::Typer;
