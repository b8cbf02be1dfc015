//! Backsight's own SQL functions.
//!
//! They replace or wrap DataFusion's where a result would depend on how rows were split or ordered, or would silently
//! wrap or round. [`register`] lists them all.

mod aggregates;
mod arithmetic;
mod bins;
mod bounded;
mod decimal;
mod exact;
mod float;
mod in_order;
mod internal;
mod intervals;
mod median;
mod moments;
mod opaque;
mod percentile;
mod recomputed;
mod sliced;
mod state;
mod sum;
mod time_text;
mod union;
mod zones;

use std::sync::Arc;

pub use aggregates::Aggregate;
pub(crate) use arithmetic::exact_arithmetic;
use arrow::datatypes::DataType;
use backsight_proto::AggregateFunction;
use datafusion::error::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
pub use decimal::Digits;
pub use float::{canonical, canonical_value, without_canonical};
pub use in_order::InOrder;
pub use internal::{Internal, sort_key};
pub use opaque::opaque;
pub use recomputed::recomputed;
pub(crate) use time_text::{parse_time, read_times};
pub(crate) use zones::{DAY_NANOS, SECOND_NANOS, is_utc, tick_nanos};

/// Returns the implementation of an execution plan's aggregate, for values of type `input`. It is DataFusion's where
/// that gives the same result in every run, and otherwise Backsight's.
pub fn aggregate(function: AggregateFunction, input: &DataType) -> Arc<AggregateUDF> {
    match function {
        AggregateFunction::Count | AggregateFunction::CountDistinct | AggregateFunction::Unspecified => count_udaf(),
        AggregateFunction::Min if input.is_floating() => Aggregate::FloatMin.function(),
        AggregateFunction::Max if input.is_floating() => Aggregate::FloatMax.function(),
        AggregateFunction::Min => min_udaf(),
        AggregateFunction::Max => max_udaf(),
        AggregateFunction::Sum => Aggregate::Sum.function(),
        AggregateFunction::Union => Aggregate::Union.function(),
    }
}

/// Adds Backsight's functions to a registry. SQL statements, and plan stages received from other nodes, look them up
/// there by name.
pub fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    for function in internal_scalars().cloned().chain(Internal::ALL.map(Internal::function)) {
        registry.register_udf(Arc::new(function))?;
    }
    // These work only in DataFusion's own scans of files.
    for name in ["input_file_name", "file_row_index"] {
        registry.deregister_udf(name)?;
    }
    bounded::register(registry)?;
    registry.register_udf(Arc::new(ScalarUDF::clone(&*registry.udf("signum")?).with_aliases(["sign"])))?;
    registry.register_udaf(median::function())?;
    registry.register_udaf(percentile::function())?;
    registry.register_udaf(recomputed())?;
    let mut aggregates = Aggregate::named().map(Aggregate::function).chain(InOrder::ALL.map(InOrder::function));
    aggregates.try_for_each(|function| registry.register_udaf(function).map(drop))
}

fn internal_scalars() -> impl Iterator<Item = &'static ScalarUDF> {
    arithmetic::ARITHMETIC.iter().chain([&*float::CANONICAL_VALUE, &*opaque::OPAQUE])
}

/// Whether a function is hidden from users. Only rewrites call such a function, with arguments already checked.
pub fn is_internal(name: &str) -> bool {
    let scalars = internal_scalars().map(ScalarUDF::name).chain(Internal::ALL.map(Internal::name));
    let aggregates = [Aggregate::FloatMin, Aggregate::FloatMax].map(|aggregate| aggregate.names()[0]);
    scalars
        .chain(aggregates)
        .chain(InOrder::ALL.map(InOrder::name))
        .chain([recomputed::NAME])
        .any(|known| known == name)
}
