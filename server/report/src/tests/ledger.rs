//! Netting a few rows, and reporting on them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Decimal128Array, Int64Array, RecordBatch, StringArray};
use backsight_netting::{LedgerBuilder, Netted, NoWorkers, Plan, solve};

use crate::{Report, ReportOptions};

/// A ledger row: its amount in minor units such as cents, its date in days since 1970, and a memo.
pub type Row<'a> = (i64, i32, &'a str);

const PLAN: &str = r#"{
  "columns": [{"name": "amount", "kind": "amount"}, {"name": "day", "kind": "date"}, {"name": "<memo>", "kind": "text"}],
  "primary": "amount",
  "root": {"op": "seq", "steps": [
    {"op": "label", "tag": "=same <amount>", "inner": {"op": "exact"}},
    {"op": "flow", "day": "day", "tokens": "<memo>"},
    {"op": "soak_small", "origin": "rounding", "max_abs": 1}]}}"#;

fn days(rows: &[Row]) -> ArrayRef {
    Arc::new(Date32Array::from_iter_values(rows.iter().map(|row| row.1)))
}

fn memos(rows: &[Row]) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.2)))
}

pub fn net(rows: &[Row]) -> (Plan, Netted) {
    let amounts: ArrayRef = Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0)));
    let attributes =
        RecordBatch::try_from_iter([("amount", amounts), ("day", days(rows)), ("<memo>", memos(rows))]).unwrap();
    let plan = Plan::parse(PLAN).unwrap();
    let mut builder = LedgerBuilder::new(&plan, &attributes.schema()).unwrap();
    builder.push(&attributes).unwrap();
    let netted = solve(&plan, &builder.finish(), &NoWorkers, &|| false).unwrap();
    (plan, netted)
}

pub fn input(rows: &[Row]) -> RecordBatch {
    let amounts = Decimal128Array::from_iter_values(rows.iter().map(|row| row.0.into()));
    let columns: [(_, ArrayRef); 5] = [
        ("file", Arc::new(StringArray::from(vec!["june.csv"; rows.len()]))),
        ("line", Arc::new(Int64Array::from_iter_values(2..rows.len() as i64 + 2))),
        ("amount", Arc::new(amounts.with_precision_and_scale(19, 2).unwrap())),
        ("day", days(rows)),
        ("memo", memos(rows)),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn reports_with(rows: &[Row], options: &ReportOptions, batch_rows: usize) -> (Vec<u8>, String) {
    let ((plan, netted), input) = (net(rows), input(rows));
    let mut report = Report::new(&plan, &netted, options).unwrap();
    let mut workbook = Vec::new();
    for start in (0..rows.len()).step_by(batch_rows) {
        report.push(&input.slice(start, batch_rows.min(rows.len() - start))).unwrap();
    }
    let page = report.finish(&mut workbook).unwrap();
    (workbook, page)
}

pub fn reports(rows: &[Row]) -> (Vec<u8>, String) {
    reports_with(rows, &ReportOptions::default(), 100)
}
