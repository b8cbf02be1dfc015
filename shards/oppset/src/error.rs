//! Why an index cannot be built.

use arrow::error::ArrowError;
use arrow::temporal_conversions::date32_to_datetime;

/// The result of indexing or reassembling.
pub type Result<T, E = OppsetError> = std::result::Result<T, E>;

/// Why an index cannot be built.
#[derive(Debug, thiserror::Error)]
pub enum OppsetError {
    /// The input breaks a rule.
    #[error("{0}")]
    Input(String),
    /// Arrow cannot hold or encode the result.
    #[error("cannot build the index: {0}")]
    Arrow(#[from] ArrowError),
}

/// A day as messages show it.
pub(crate) fn date(day: i32) -> String {
    date32_to_datetime(day).map_or_else(|| format!("day {day}"), |midnight| midnight.date().to_string())
}

/// Returns a warning about the orders that an oppset needs but that have no row in the Orders input, or `None` if there
/// are none. Each item of `missing` is a day and an order id.
pub fn missing_warning(missing: &[(i32, i64)]) -> Option<String> {
    let (day, id) = missing.first()?;
    let subject = if missing.len() == 1 { "1 order has".to_owned() } else { format!("{} orders have", missing.len()) };
    Some(format!(
        "{subject} no row in Orders, such as {id} on {}; each is last in its list, and so comes after any child of its own",
        date(*day)
    ))
}
