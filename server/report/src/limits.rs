//! What a spreadsheet can hold, and how much the page shows.

/// The most rows of a sheet, not counting its header.
pub(crate) const SHEET_ROWS: u32 = (1 << 20) - 1;

/// The most UTF-16 code units in a cell.
pub(crate) const CELL_UNITS: usize = 32_767;

/// Significant digits of a spreadsheet's number.
pub(crate) const NUMBER_DIGITS: u32 = 15;

/// The most open items that the page lists.
pub(crate) const PAGE_ITEMS: usize = 100;

/// The most characters that the page shows of a cell.
pub(crate) const PAGE_CELL_CHARS: usize = 200;
