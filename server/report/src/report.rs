//! Joins each input row with its shares (the parts of its amount, one for each group that the row is in), and passes
//! them to the workbook and the page.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::RecordBatch;
use backsight_netting::{Netted, Outcome, Plan, SharesByRow, Summary};

use crate::input::{InputRows, headings};
use crate::limits::SHEET_ROWS;
use crate::page::Page;
use crate::workbook::WorkbookWriter;
use crate::{ReportError, Result};

/// How the workbook is written.
#[derive(Clone, Debug)]
pub struct ReportOptions {
    /// The most rows in one sheet, not counting its header. Further rows go to a new sheet. The default is the most
    /// that a spreadsheet allows.
    pub sheet_rows: u32,
}

impl Default for ReportOptions {
    fn default() -> Self {
        Self { sheet_rows: SHEET_ROWS }
    }
}

/// Builds the workbook and the page together, from one pass over the input rows.
pub struct Report<'a> {
    plan: &'a Plan,
    summary: &'a Summary,
    shares: SharesByRow<'a>,
    next_id: usize,
    workbook_writer: WorkbookWriter<'a>,
    page: Page<'a>,
}

impl<'a> Report<'a> {
    /// Starts the reports for `netted`, which must be a result of `plan`.
    pub fn new(plan: &'a Plan, netted: &'a Netted, options: &ReportOptions) -> Result<Self> {
        let summary = netted.summary();
        let headings = headings(plan);
        let workbook_writer = WorkbookWriter::new(summary, &headings, options)?;
        Ok(Self {
            plan,
            summary,
            shares: netted.by_row(),
            next_id: 0,
            workbook_writer,
            page: Page::new(summary, headings),
        })
    }

    /// Adds the next input rows, in id order.
    ///
    /// The columns are matched by position: the file as `Utf8`, the line as `Int64`, then the plan's columns, with
    /// amounts as `Decimal128` at their scale, numbers as `Int64`, dates as `Date32` and the rest as `Utf8`.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows = InputRows::new(self.plan, batch)?;
        if (self.next_id + batch.num_rows()) as u64 > self.summary.rows {
            return Err(ReportError::Mismatch(format!(
                "there are more than the {} that were netted",
                self.summary.rows
            )));
        }
        catch_write_panic(|| {
            let mut cells = Vec::new();
            for row in 0..batch.num_rows() {
                cells.clear();
                cells.extend(rows.cells(row));
                let shares = self.shares.of(self.next_id);
                let parts = shares.len();
                for (part, share) in shares.enumerate() {
                    self.workbook_writer.add(self.next_id, &cells, share, (part + 1, parts))?;
                    if share.stage.outcome == Outcome::Open {
                        self.page.add_open(self.next_id, &cells, share.amount);
                    }
                }
                self.next_id += 1;
            }
            Ok(())
        })
    }

    /// Writes `report.xlsx`, and returns `report.html`.
    pub fn finish(self, workbook: impl Write + Send) -> Result<String> {
        let pushed = self.next_id as u64;
        let netted = self.summary.rows;
        if pushed != netted {
            return Err(ReportError::Mismatch(format!("there are {pushed}, but {netted} were netted")));
        }
        catch_write_panic(|| self.workbook_writer.save(workbook))?;
        Ok(self.page.to_string())
    }
}

/// Runs `work`, and turns a panic into an error. `rust_xlsxwriter` panics when a write to a temporary file fails, as on
/// a full disk.
fn catch_write_panic(work: impl FnOnce() -> Result<()>) -> Result<()> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map_or("the writer failed", String::as_str);
        Err(ReportError::Unavailable(cause.to_owned()))
    })
}
