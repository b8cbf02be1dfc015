//! Work-arounds for faults of DataFusion 55. Each can go when its fault does; `tests/sql` has a case for each.
//!
//! | Fault | Work-around |
//! |---|---|
//! | A column that was constant, or equal to another, is taken to stay so where it does not. | [`constants`] |
//! | A sort charges each batch for all the buffers that it shares with others. | [`compact`] |
//! | A semi join visits every match, and join keys that differ only by a cast get one name. | [`join_keys`] |
//! | datafusion-proto drops parts of a plan in silence, such as a window's `FILTER` and `IGNORE NULLS`. | [`round_trip`] |
//! | `push_down_filter` moves a constant condition below a grand total. | [`rules`] |
//! | `optimize_projections` drops a grouping key that it wrongly takes to follow from the others. | [`rules`] |
//!
//! Other faults are avoided by never giving DataFusion the chance:
//!
//! | Fault | Avoided by |
//! |---|---|
//! | The SQL planner and the optimizer match columns by name, and so mix up `USING`, aliases and correlation. | `bind`, which gives each column a name of its own |
//! | Decorrelation lifts filters unsafely, and mishandles `NOT IN` and `ALL`. | `algebra::decorrelate` |
//! | The simplifier assumes that nothing is null, and coercion rounds through floats and nanoseconds. | `Typer`; neither of them runs |
//! | Pruning and sort properties assume that every cast keeps order. | `Internal::Barrier` |
//! | `eliminate_cross_join` has one rule for nulls in all keys. | `Typer::is_same` |
//! | An aggregate with `ORDER BY` sorts each group apart, and two orders conflict. | `InOrder` |
//! | Grouping sets lose casts, repeats and the total of no rows. | `bind::grouping` |

pub(crate) mod compact;
pub(crate) mod constants;
pub(crate) mod join_keys;
pub(crate) mod round_trip;
pub(crate) mod rules;
