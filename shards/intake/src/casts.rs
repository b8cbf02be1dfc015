//! Helpers shared by this crate's conversions between Arrow types.

use arrow::compute::CastOptions;
use arrow::datatypes::TimeUnit;
use arrow::util::display::FormatOptions;

/// Makes a cast fail on a value that does not fit. By default Arrow would turn the value into a null.
pub(crate) const STRICT: CastOptions = CastOptions { safe: false, format_options: FormatOptions::new() };

/// How many of `unit` make a second.
#[inline]
pub(crate) fn ticks_per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}
