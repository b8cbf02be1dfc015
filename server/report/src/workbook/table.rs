//! A table that continues on another sheet when one is full.

use rust_xlsxwriter::{Workbook, Worksheet};

use super::cell_writer::{CellWriter, write_headings};
use crate::Result;
use crate::cell::{Cell, Heading};

/// The greatest width of a column, in characters.
const MAX_WIDTH: usize = 48;

/// The width of a heading's filter button, in characters.
const BUTTON_WIDTH: usize = 3;

pub(super) struct Table<'a> {
    name: &'static str,
    headings: Vec<Heading<'a>>,
    widths: Vec<usize>,
    sheet_rows: u32,
    /// Each sheet, and how many rows it has below the header.
    sheets: Vec<(Worksheet, u32)>,
}

impl<'a> Table<'a> {
    /// A table with no sheet yet.
    pub fn new(name: &'static str, headings: Vec<Heading<'a>>, sheet_rows: u32) -> Self {
        let widths = headings.iter().map(|heading| heading.name.chars().count() + BUTTON_WIDTH).collect();
        Self { name, headings, widths, sheet_rows, sheets: Vec::new() }
    }

    pub fn add_sheet(&mut self, workbook: &mut Workbook) -> Result<()> {
        let mut sheet = workbook.new_worksheet_with_constant_memory()?;
        sheet.set_name(match self.sheets.len() {
            0 => self.name.to_owned(),
            before => format!("{} {}", self.name, before + 1),
        })?;
        write_headings(&mut sheet, 0, &self.headings, 2)?;
        self.sheets.push((sheet, 0));
        Ok(())
    }

    pub fn add<'c>(
        &mut self,
        workbook: &mut Workbook,
        cell_writer: &CellWriter,
        cells: impl Iterator<Item = Cell<'c>>,
    ) -> Result<()> {
        if self.sheets.last().is_none_or(|(_, rows)| *rows == self.sheet_rows) {
            self.add_sheet(workbook)?;
        }
        let last = self.sheets.len() - 1;
        let (sheet, rows) = &mut self.sheets[last];
        *rows += 1;
        for ((cell, width), column) in cells.zip(&mut self.widths).zip(0..) {
            *width = cell_writer.write(sheet, *rows, column, cell)?.max(*width);
        }
        Ok(())
    }

    /// Sets the sheets' column widths, which are known only after the last row, and adds the sheets to the workbook.
    pub fn finish(self, workbook: &mut Workbook) -> Result<()> {
        for (mut sheet, rows) in self.sheets {
            for (&width, column) in self.widths.iter().zip(0..) {
                sheet.set_column_width(column, (width.min(MAX_WIDTH) + 2) as f64)?;
            }
            sheet.set_freeze_panes(1, 0)?.autofilter(0, 0, rows, self.headings.len() as u16 - 1)?;
            sheet.set_landscape().set_print_fit_to_pages(1, 0).set_repeat_rows(0, 0)?;
            workbook.push_worksheet(sheet);
        }
        Ok(())
    }
}
