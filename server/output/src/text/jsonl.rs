//! JSON Lines: one object a row, with every column in the schema's order.

use arrow::datatypes::Schema;

use super::cell_text;
use crate::OutputError;
use crate::cell::CellReader;
use crate::output::Encoder;

pub(crate) struct Jsonl {
    /// What precedes each column's value: `,"name":`.
    keys: Vec<Vec<u8>>,
}

impl Jsonl {
    pub(crate) fn new(schema: &Schema) -> Self {
        let keys = schema.fields().iter().enumerate().map(|(position, field)| {
            let mut key = if position == 0 { Vec::new() } else { vec![b','] };
            cell_text::json_string(field.name().as_bytes(), &mut key);
            key.push(b':');
            key
        });
        Self { keys: keys.collect() }
    }
}

impl Encoder for Jsonl {
    fn row(&mut self, columns: &[CellReader<'_>], row: usize, out: &mut Vec<u8>) -> Result<(), OutputError> {
        out.push(b'{');
        for (key, column) in self.keys.iter().zip(columns) {
            out.extend_from_slice(key);
            cell_text::json(column.cell(row), out);
        }
        out.extend_from_slice(b"}\n");
        Ok(())
    }
}
