//! A netting result for people: `report.xlsx` with every row, and `report.html` with the summary and what is open.
//!
//! ```text
//!  Netted ──────────────┐           ┌─▶ workbook: Summary, Rows, Open items, Long texts
//!                       ├─▶ Report ─┤
//!  input rows, by batch ┘           └─▶ page: the summary, a chart, the largest open items
//! ```
//!
//! Rows stream through, to temporary files. Neither report depends on the clock, the machine or the size of batches.

mod cell;
mod error;
mod limits;
mod overview;
mod page;
mod report;
mod rows;
#[cfg(test)]
mod tests;
mod workbook;

pub use error::{ReportError, Result};
pub use report::{Options, Report};
