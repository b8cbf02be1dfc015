//! The two tables that the market data packer fills: Binance's candles, and the responses that could not be packed.
//!
//! Their schemas are in a separate crate because the planner needs them too: SQL can select from both tables before any
//! row is packed.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use backsight_store::table::SAME_AS;

/// The name of the table that holds the candles (open, high, low and close prices for each interval) of all datasets.
pub const KLINES: &str = "klines";

/// The name of the table that lists the slices that could not be converted to rows of candles. A *slice* is one stored
/// response from the exchange.
pub const FAILURES: &str = "agg_failures";

/// The columns that together identify a dataset, which is one series of candles.
pub const DATASET: [&str; 4] = ["source", "symbol", "timeframe", "slice_limit"];

const AMOUNT: DataType = DataType::Decimal128(38, 8);

fn of_datasets(columns: impl IntoIterator<Item = Field>) -> SchemaRef {
    let types = [DataType::Utf8, DataType::Utf8, DataType::Utf8, DataType::Int64];
    Arc::new(Schema::new(Vec::from_iter(DATASET.into_iter().zip(types).map(field).chain(columns))))
}

fn field((name, data_type): (&str, DataType)) -> Field {
    Field::new(name, data_type, true)
}

fn instant() -> DataType {
    DataType::Timestamp(TimeUnit::Millisecond, Some("UTC".into()))
}

/// The columns of [`KLINES`].
pub fn klines_schema() -> SchemaRef {
    let stored = [
        ("open_time", DataType::Int64),
        ("open", AMOUNT),
        ("high", AMOUNT),
        ("low", AMOUNT),
        ("close", AMOUNT),
        ("volume", AMOUNT),
        ("close_time", DataType::Int64),
        ("quote_asset_volume", AMOUNT),
        ("num_trades", DataType::Int64),
        ("taker_buy_base_asset_volume", AMOUNT),
        ("taker_buy_quote_asset_volume", AMOUNT),
        ("ignore", DataType::Utf8),
        ("slice_hash", DataType::Utf8),
    ];
    let same_as = HashMap::from([(SAME_AS.to_owned(), "open_time".to_owned())]);
    of_datasets(stored.map(field).into_iter().chain([field(("open_at", instant())).with_metadata(same_as)]))
}

/// The columns of [`FAILURES`].
pub fn failures_schema() -> SchemaRef {
    let text = |name| (name, DataType::Utf8);
    of_datasets([text("slice_hash"), text("error"), ("failed_at", instant()), text("fingerprint")].map(field))
}

/// The columns of the built-in table of this name, if there is one.
pub fn schema(name: &str) -> Option<SchemaRef> {
    match name {
        KLINES => Some(klines_schema()),
        FAILURES => Some(failures_schema()),
        _ => None,
    }
}

/// The leading sort columns of a built-in table. Rows that are equal in these columns come in the order of the parts
/// (Parquet files) that hold them.
pub fn leading_order(name: &str) -> Vec<&'static str> {
    match name {
        KLINES => [&DATASET[..], &["open_time"]].concat(),
        FAILURES => DATASET.to_vec(),
        _ => Vec::new(),
    }
}
