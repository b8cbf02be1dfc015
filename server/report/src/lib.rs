//! Writes a netting result for people: a workbook and a page.
