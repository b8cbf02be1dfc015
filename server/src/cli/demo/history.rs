//! The demo's data: a day's trades, the positions and report made from them, and a late correction.

use itertools::Itertools;
use serde_json::{Value, json};

const SYMBOLS: [&str; 3] = ["ALDER", "BIRCH", "CEDAR"];
const TRADES: usize = 600;

/// The trade that is booked with a misplaced decimal point.
const FAT_FINGER: usize = 217;

fn edge(from: &str, of_type: &str, to: &str) -> Value {
    json!({"from": from, "type": of_type, "to": to})
}

/// Returns the symbol, the quantity and the price in cents of the generated trade with this number.
fn trade(number: usize) -> (&'static str, usize, usize) {
    (SYMBOLS[number % 3], 10 + number * 37 % 90, 4_000 + number % 3 * 2_500 + number * 7_919 % 600)
}

fn money(cents: usize) -> String {
    format!("{}.{:02}", cents / 100, cents % 100)
}

fn booked(id: &str, feed: &str, (symbol, quantity, cents): (&str, usize, usize)) -> [Value; 3] {
    let trade = json!({"id": id, "type": "trade", "sym": symbol, "quantity": quantity, "price": money(cents)});
    [trade, edge(feed, "booked", id), edge(id, "adds_to", &format!("position:{symbol}"))]
}

/// The name and the JSON Lines of each commit's file.
pub(super) fn files() -> [(&'static str, String); 2] {
    let mut monday =
        vec![json!({"id": "report:close", "type": "report"}), json!({"id": "feed:exchange", "type": "feed"})];
    for number in 0..TRADES {
        let (symbol, quantity, cents) = trade(number);
        let cents = if number == FAT_FINGER { cents * 100 } else { cents };
        monday.extend(booked(&format!("trade:{number}"), "feed:exchange", (symbol, quantity, cents)));
    }
    for position in SYMBOLS.map(|symbol| format!("position:{symbol}")) {
        monday.extend([json!({"id": position, "type": "position"}), edge(&position, "reported_in", "report:close")]);
    }

    let mut tuesday = vec![
        json!({"op": "delete", "id": format!("trade:{FAT_FINGER}")}),
        json!({"id": "feed:back-office", "type": "feed"}),
    ];
    tuesday.extend(booked(&format!("trade:{FAT_FINGER}b"), "feed:back-office", trade(FAT_FINGER)));
    [("monday.jsonl", monday), ("tuesday.jsonl", tuesday)]
        .map(|(name, rows)| (name, rows.iter().map(|row| format!("{row}\n")).join("")))
}

/// A plan that sums, by symbol, the value of the trades that the report was made from.
pub(super) const EXPOSURE: &str = r#"{"plan_version": 1, "operators": [
  {"op_id": 1, "op_type": "TGKTraversal", "start": ["report:close"], "direction": "to", "emit": "artifacts"},
  {"op_id": 2, "op_type": "IndexFilter", "inputs": [1], "constraints": {"type_tag": ["trade"]}},
  {"op_id": 3, "op_type": "Aggregation", "inputs": [2], "group_by": ["attrs->>'sym' AS sym"], "aggregates": [
    {"function": "count", "as": "trades"},
    {"function": "sum", "column": "(attrs->>'quantity')::int * (attrs->>'price')::decimal(12,2)", "as": "value"}]}]}
"#;

/// A plan that lists one symbol's trades, highest price first.
pub(super) const DEAREST: &str = r#"{"plan_version": 1, "operators": [
  {"op_id": 1, "op_type": "SegmentScan", "index": "by_price", "prefix": ["BIRCH"],
   "projections": ["artifact_id", "attrs->>'price' AS price"]}]}
"#;

/// Every version of every record.
pub(super) const EVERYTHING: &str = r#"{"plan_version": 1, "operators": [{"op_id": 1, "op_type": "SegmentScan"}]}
"#;

/// The artifacts that existed at Monday's close, and have since been deleted.
pub(super) const GONE: &str = "SELECT artifact_id, attrs->>'price' AS price FROM artifacts VERSION AS OF 1
    WHERE artifact_id NOT IN (SELECT artifact_id FROM artifacts)";
