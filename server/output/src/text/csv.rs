//! CSV for programs: exact values, with a null as an empty cell and empty text as `""`. Lines end in `\n`.

use arrow::datatypes::Schema;

use super::cell_text;
use crate::OutputError;
use crate::cell::{Cell, CellReader};
use crate::output::Encoder;

pub(crate) struct Csv {
    scratch: Vec<u8>,
}

impl Csv {
    /// Creates the encoder, and appends the header line to `out`.
    pub(crate) fn new(schema: &Schema, out: &mut Vec<u8>) -> Self {
        let mut csv = Self { scratch: Vec::new() };
        csv.line(schema.fields().iter().map(|field| Cell::Text(field.name())), out);
        csv
    }

    fn line<'a>(&mut self, cells: impl Iterator<Item = Cell<'a>>, out: &mut Vec<u8>) {
        for (position, cell) in cells.enumerate() {
            if position > 0 {
                out.push(b',');
            }
            match cell {
                Cell::Null | Cell::Boolean(_) | Cell::Scalar(..) => cell_text::plain(cell, out),
                Cell::Text(text) | Cell::Json(text) => quote(text.as_bytes(), out),
                Cell::Binary(_) | Cell::List(..) | Cell::Map(..) | Cell::Struct(..) => {
                    self.scratch.clear();
                    cell_text::plain(cell, &mut self.scratch);
                    quote(&self.scratch, out);
                }
            }
        }
        out.push(b'\n');
    }
}

impl Encoder for Csv {
    fn row(&mut self, columns: &[CellReader<'_>], row: usize, out: &mut Vec<u8>) -> Result<(), OutputError> {
        self.line(columns.iter().map(|column| column.cell(row)), out);
        Ok(())
    }
}

fn quote(text: &[u8], out: &mut Vec<u8>) {
    // Use `fold` rather than `any`: with no early exit, the compiler can vectorise the loop.
    if !text.iter().fold(text.is_empty(), |found, byte| found | matches!(byte, b',' | b'"' | b'\n' | b'\r')) {
        return out.extend_from_slice(text);
    }
    out.push(b'"');
    for piece in text.split_inclusive(|&byte| byte == b'"') {
        out.extend_from_slice(piece);
        if piece.ends_with(b"\"") {
            out.push(b'"');
        }
    }
    out.push(b'"');
}
