//! The identity of a dataset, and the paths and ids that are made from it.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray};

/// The candles of one symbol and interval from one source, in slices of one size.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dataset {
    /// The exchange.
    pub source: String,
    /// What is traded.
    pub symbol: String,
    /// The length of a candle.
    pub interval: String,
    /// The most rows that the fetcher asked the exchange for in one request. Each response is saved as one *slice*.
    pub limit: u32,
}

impl Dataset {
    /// The number in a folder name like `limit=1000`. Only the canonical form is accepted, so that `limit=01000` cannot
    /// be a second folder for the same dataset.
    pub(crate) fn limit_of(folder: &str) -> Option<u32> {
        let digits = folder.strip_prefix("limit=")?;
        digits.parse().ok().filter(|limit: &u32| limit.to_string() == digits)
    }

    /// The dataset's folder in `layer`, which is `raw` or `agg`.
    pub(crate) fn folder(&self, layer: &str) -> String {
        format!("{}/klines/{layer}/{}/{}/limit={}", self.source, self.symbol, self.interval, self.limit)
    }

    /// The id of a slice's artifact.
    pub fn slice_id(&self, hash: &str) -> String {
        format!("slice:{self}:{hash}")
    }

    /// The constant columns `source`, `symbol`, `timeframe` and `slice_limit`, each `rows` long.
    pub(crate) fn columns(&self, rows: usize) -> [ArrayRef; 4] {
        let text = |text: &str| Arc::new(StringArray::new_repeated(text, rows)) as ArrayRef;
        let limit = Arc::new(Int64Array::from_value(self.limit.into(), rows));
        [text(&self.source), text(&self.symbol), text(&self.interval), limit]
    }
}

impl fmt::Display for Dataset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}/{}/limit={}", self.source, self.symbol, self.interval, self.limit)
    }
}
