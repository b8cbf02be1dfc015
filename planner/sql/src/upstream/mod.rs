//! Work-arounds for bugs in DataFusion 55. Each can be removed once its bug is fixed; `tests/sql` has a case for each.
//!
//! | Bug | Work-around |
//! |---|---|
//! | A column is assumed to stay constant, or equal to another, where it does not. | [`constants`] |
//! | A sort counts a shared buffer's memory once for every batch that uses it. | `batch_size::compact` |
//! | A repartition that spills can wait for ever. | `RunMode::configure` |
//! | A window whose frame has no end holds its whole input, and reserves no memory for it. | `execute::window` |
//! | A join with no equal keys spills by running its input twice, and may repeat rows. | `execute::nested_loop` |
//! | A grouping says that it can spill while it merges its spills, and fails if asked to. | `Pool::must_grant` |
//! | A semi join visits every match, and join keys that differ only by a cast get one name. | [`join_keys`] |
//! | A sort-merge join ignores a condition that uses no column, and cannot compare all types of key. | [`join_keys`] |
//! | `ProjectionPushdown` makes a sort-merge join's condition read the wrong columns. | `Optimization::runs` |
//! | The sort below an `OFFSET` is removed, and a top-k over a union drops rows. | [`limits`] |
//! | datafusion-proto silently drops parts of a plan, like a window's `FILTER` and `IGNORE NULLS`. | [`round_trip`] |
//! | `push_down_filter` moves a constant condition below a grand total. | [`rules`] |
//! | `optimize_projections` drops a grouping key that it wrongly believes the other keys determine. | [`rules`] |
//!
//! Other bugs are avoided by never giving DataFusion the input that triggers them:
//!
//! | Bug | Avoided by |
//! |---|---|
//! | Planning matches columns by name, and so mixes up `USING`, aliases and correlation. | Unique names from `bind` |
//! | Decorrelation lifts filters unsafely, and mishandles `NOT IN` and `ALL`. | `algebra::decorrelate` |
//! | The simplifier assumes that nothing is null. | Not running it; `Typer` evaluates constants instead |
//! | Type coercion rounds through floats and nanoseconds. | Not running it on whole queries; `Typer` adds the casts |
//! | Pruning and sort properties assume that every cast keeps order. | `Internal::Barrier` |
//! | `eliminate_cross_join` makes nulls equal either in all of a join's keys or in none. | `Typer::is_same` |
//! | An aggregate with `ORDER BY` sorts each group separately, and two different orders conflict. | `InOrder` |
//! | `floor` and similar functions panic on an empty batch. | `exec::supervised` |
//! | Grouping sets lose casts, repeated sets, and the grand total of an empty input. | `bind::grouping` |

pub(crate) mod constants;
pub(crate) mod join_keys;
pub(crate) mod limits;
pub(crate) mod round_trip;
pub(crate) mod rules;
