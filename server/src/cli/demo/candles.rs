//! The demo's market data: two days of minute candles, as an exchange dumps them.

/// The file's name. It follows the exchange's naming pattern, because `agg add` reads the symbol and the interval from
/// the name.
pub(super) const DUMP: &str = "BIRCH-1m-2025-01.csv";

const START_OF_2025: u64 = 1_735_689_600_000;

pub(super) fn dump() -> String {
    let candle = |minute: u64| {
        let time = START_OF_2025 + minute * 60_000;
        let volume = 1 + minute * 37 % 90;
        let price = format!("{}.{:02}", 65 + minute / 500, minute * 7_919 % 100);
        format!("{time},{price},{price},{price},{price},{volume},{},0,1,0,0,0\n", time + 59_999)
    };
    (0..2 * 24 * 60).map(candle).collect()
}

pub(super) const VWAP: &str =
    "SELECT open_at::date AS day, round(sum(close * volume) / sum(volume), 4) AS vwap FROM klines GROUP BY day";
