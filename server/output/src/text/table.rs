//! Aligned columns for people. A long result is a series of pages, each with its own header and widths.

use arrow::datatypes::Schema;
use comfy_table::CellAlignment;

use super::cell_text;
use crate::cell::{Cell, CellReader};
use crate::output::Encoder;
use crate::{OutputError, escape_controls};

/// A page ends at this many rows, or with the row that brings its text to this many bytes.
const PAGE_ROWS: usize = 1000;
const PAGE_BYTES: usize = 512 << 10;

/// A longer cell wraps onto the next line. Otherwise one large value would widen every row of its page.
const LINE_CHARS: usize = 160;

const BORDERS: &str = "││──├─┼┤│    ┬┴┌┐└┘";
const NULL: &str = "NULL";

pub(crate) struct Table {
    header: Vec<String>,
    alignments: Vec<CellAlignment>,
    page: Vec<Vec<String>>,
    page_bytes: usize,
    has_drawn: bool,
    scratch: Vec<u8>,
}

impl Table {
    pub(crate) fn new(schema: &Schema) -> Self {
        let align = |is_numeric| if is_numeric { CellAlignment::Right } else { CellAlignment::Left };
        Self {
            header: schema.fields().iter().map(|field| escape_and_wrap(field.name())).collect(),
            alignments: schema.fields().iter().map(|field| align(field.data_type().is_numeric())).collect(),
            page: Vec::new(),
            page_bytes: 0,
            has_drawn: false,
            scratch: Vec::new(),
        }
    }

    fn show(&mut self, cell: Cell<'_>) -> String {
        match cell {
            Cell::Null => NULL.to_owned(),
            Cell::Text(NULL) | Cell::Json(NULL) => format!("\"{NULL}\""),
            cell => {
                self.scratch.clear();
                cell_text::plain(cell, &mut self.scratch);
                escape_and_wrap(&String::from_utf8_lossy(&self.scratch))
            }
        }
    }

    fn draw(&mut self, out: &mut Vec<u8>) {
        let mut table = comfy_table::Table::new();
        table.force_no_tty().load_preset(BORDERS).set_header(&self.header).add_rows(self.page.drain(..));
        for (column, alignment) in table.column_iter_mut().zip(&self.alignments) {
            column.set_cell_alignment(*alignment);
        }
        for line in table.lines() {
            out.extend_from_slice(line.as_bytes());
            out.push(b'\n');
        }
        self.page_bytes = 0;
        self.has_drawn = true;
    }
}

impl Encoder for Table {
    fn row(&mut self, columns: &[CellReader<'_>], row: usize, out: &mut Vec<u8>) -> Result<(), OutputError> {
        let cells: Vec<String> = columns.iter().map(|column| self.show(column.cell(row))).collect();
        self.page_bytes += cells.iter().map(String::len).sum::<usize>();
        self.page.push(cells);
        if self.page.len() >= PAGE_ROWS || self.page_bytes >= PAGE_BYTES {
            self.draw(out);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), OutputError> {
        if !self.page.is_empty() || !self.has_drawn {
            self.draw(out);
        }
        Ok(())
    }
}

/// Escapes text and breaks it into lines.
fn escape_and_wrap(text: &str) -> String {
    let text = escape_controls(text);
    let mut lines = String::with_capacity(text.len());
    for (position, c) in text.chars().enumerate() {
        if position > 0 && position % LINE_CHARS == 0 {
            lines.push('\n');
        }
        lines.push(c);
    }
    lines
}
