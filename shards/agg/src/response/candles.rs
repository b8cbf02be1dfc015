//! Candles in columns, which become Arrow arrays without a copy.

use std::sync::Arc;

use arrow::array::{ArrayRef, Decimal128Array, Int64Array, RecordBatch, StringArray, StringBuilder};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

use crate::schema::{PART, PRECISION, SCALE};

/// One parsed row of a response. It has every value except the last, which exchanges call `ignore`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Candle {
    /// `open_time`, `close_time` and `num_trades`.
    pub integers: [i64; 3],
    pub amounts: [i128; 8],
}

impl Candle {
    pub(crate) fn open_time(&self) -> i64 {
        self.integers[0]
    }
}

#[derive(Debug)]
pub(crate) struct Candles {
    integers: [Vec<i64>; 3],
    amounts: [Vec<i128>; 8],
    ignore: StringBuilder,
}

impl Candles {
    pub(super) fn with_capacity(rows: usize) -> Self {
        Self {
            integers: std::array::from_fn(|_| Vec::with_capacity(rows)),
            amounts: std::array::from_fn(|_| Vec::with_capacity(rows)),
            ignore: StringBuilder::with_capacity(rows, rows),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.integers[0].len()
    }

    #[inline]
    pub(super) fn push(&mut self, candle: &Candle, ignore: Option<&str>) {
        self.integers.iter_mut().zip(candle.integers).for_each(|(column, value)| column.push(value));
        self.amounts.iter_mut().zip(candle.amounts).for_each(|(column, value)| column.push(value));
        self.ignore.append_option(ignore);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Candle> {
        (0..self.len()).map(|row| Candle {
            integers: self.integers.each_ref().map(|column| column[row]),
            amounts: self.amounts.each_ref().map(|column| column[row]),
        })
    }

    /// Converts the candles to a record batch with a part's schema.
    pub(crate) fn into_batch(mut self, slice_hash: &str) -> Result<RecordBatch, ArrowError> {
        let hashes = Arc::new(StringArray::new_repeated(slice_hash, self.len()));
        let [open_time, close_time, trades] =
            self.integers.map(|column| Arc::new(Int64Array::from(column)) as ArrayRef);
        let [open, high, low, close, volume, quote, taker_base, taker_quote] = self.amounts.map(|column| {
            Arc::new(Decimal128Array::from(column).with_data_type(DataType::Decimal128(PRECISION, SCALE))) as ArrayRef
        });
        let ignore = Arc::new(self.ignore.finish());
        let columns = vec![
            open_time,
            open,
            high,
            low,
            close,
            volume,
            close_time,
            quote,
            trades,
            taker_base,
            taker_quote,
            ignore,
            hashes,
        ];
        RecordBatch::try_new(Arc::clone(&PART), columns)
    }
}
