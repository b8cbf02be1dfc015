//! The columns of a response and of a part.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
pub(crate) use backsight_klines::{DATASET, FAILURES, KLINES, failures_schema, klines_schema};

pub(crate) const PRECISION: u8 = 38;
pub(crate) const SCALE: i8 = 8;
pub(crate) const UTC: &str = "UTC";
pub(crate) const OPEN_TIME: &str = "open_time";
pub(crate) const SLICE_HASH: &str = "slice_hash";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Time,
    Count,
    Amount,
    Text,
}

/// The name and kind of each value in one row (one candle) of an exchange's response, in order.
pub(crate) const ROW: [(&str, Kind); 12] = [
    (OPEN_TIME, Kind::Time),
    ("open", Kind::Amount),
    ("high", Kind::Amount),
    ("low", Kind::Amount),
    ("close", Kind::Amount),
    ("volume", Kind::Amount),
    ("close_time", Kind::Time),
    ("quote_asset_volume", Kind::Amount),
    ("num_trades", Kind::Count),
    ("taker_buy_base_asset_volume", Kind::Amount),
    ("taker_buy_quote_asset_volume", Kind::Amount),
    ("ignore", Kind::Text),
];

pub(crate) static PART: LazyLock<SchemaRef> = LazyLock::new(|| {
    let field = |(name, kind)| match kind {
        Kind::Time | Kind::Count => Field::new(name, DataType::Int64, false),
        Kind::Amount => Field::new(name, DataType::Decimal128(PRECISION, SCALE), false),
        Kind::Text => Field::new(name, DataType::Utf8, true),
    };
    Arc::new(Schema::new(Vec::from_iter(ROW.into_iter().chain([(SLICE_HASH, Kind::Text)]).map(field))))
});

#[test]
fn a_part_has_the_stored_columns_of_klines() {
    let shape = |field: &Arc<Field>| (field.name().clone(), field.data_type().clone());
    let table = Vec::from_iter(klines_schema().fields().iter().map(shape));
    assert_eq!(Vec::from_iter(PART.fields().iter().map(shape)), table[DATASET.len()..table.len() - 1]);
}
