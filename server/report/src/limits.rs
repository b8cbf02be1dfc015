//! What a spreadsheet can hold, and how much the page shows.

/// Rows of a sheet, below its header.
pub(crate) const SHEET_ROWS: u32 = (1 << 20) - 1;

/// UTF-16 code units of a cell.
pub(crate) const CELL_UNITS: usize = 32_767;

/// Significant digits of a spreadsheet's number.
pub(crate) const NUMBER_DIGITS: u32 = 15;

/// Open items on the page.
pub(crate) const PAGE_ITEMS: usize = 100;

/// Characters of a cell on the page.
pub(crate) const PAGE_CELL_CHARS: usize = 200;
