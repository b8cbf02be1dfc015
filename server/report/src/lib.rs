//! Presents a netting result to people. The *workbook*, `report.xlsx`, has every row. The *page*, `report.html`, has
//! the summary and the largest open items. A *share* is the part of a row's amount that is in one group, a *stage*
//! records which step of the plan made a group, and whatever the plan does not clear is *open*. `backsight_netting` has
//! the full definitions.
//!
//! ```text
//!  Netted ──────────────┐           ┌─▶ workbook: Summary, Rows, Open items, Long texts
//!                       ├─▶ Report ─┤
//!  input rows, by batch ┘           └─▶ page: the summary, a chart, the largest open items
//! ```
//!
//! Rows are streamed to temporary files, not held in memory. Neither report depends on the clock, the machine or the
//! size of batches.

mod cell;
mod error;
mod input;
mod limits;
mod overview;
mod page;
mod report;
#[cfg(test)]
mod tests;
mod workbook;

pub use error::{ReportError, Result};
pub use report::{Report, ReportOptions};
