//! A reference model of plans, written to be read and not to be fast: one list of versions, and a function for each
//! operator.
//!
//! The model shares no code with the product except the encoding of keys, from which an edge's id is made.

mod formula;
mod history;
mod random;
mod run;
mod traversal;

pub use history::History;
pub use random::{grow, random_plan};
pub use run::answer;
use serde_json::Value;

/// The items of a list that may be absent.
fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
