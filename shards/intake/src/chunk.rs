//! Some rows of a file, and where in the file each came from.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field};

const EXTENSION_KEY: &str = "ARROW:extension:name";
const JSON_EXTENSION: &str = "arrow.json";

/// Consecutive rows of one file. Chunks of the same file may differ in schema.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    /// The file's name, for messages.
    pub source: Arc<str>,
    /// The rows. A text field with the extension name `arrow.json` holds JSON text.
    pub batch: RecordBatch,
    /// Where the rows are in the file.
    pub places: Places,
}

/// Where the rows of a chunk are in their file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Places {
    /// In a text file: the line on which each row starts, counted from 1.
    Lines(Vec<u64>),
    /// In a file that has no lines.
    Rows {
        /// How many rows of the file precede the chunk.
        before: u64,
    },
}

impl Chunk {
    /// A row's line, or its number in a file that has no lines. Both count from 1.
    pub fn number(&self, row: usize) -> u64 {
        match &self.places {
            Places::Lines(lines) => lines.get(row).copied().unwrap_or_default(),
            Places::Rows { before } => before.saturating_add(row as u64).saturating_add(1),
        }
    }

    /// Names a row for a message, as in `a.csv, line 7` or `b.parquet, row 12`.
    pub fn place(&self, row: usize) -> String {
        match &self.places {
            Places::Lines(lines) => match lines.get(row) {
                Some(&line) => line_place(&self.source, line),
                None => self.source.to_string(),
            },
            Places::Rows { .. } => format!("{}, row {}", self.source, self.number(row)),
        }
    }
}

pub(crate) fn line_place(source: &str, line: u64) -> String {
    format!("{source}, line {line}")
}

pub(crate) fn json_field(name: &str) -> Field {
    let metadata = HashMap::from([
        (EXTENSION_KEY.to_owned(), JSON_EXTENSION.to_owned()),
        ("ARROW:extension:metadata".to_owned(), String::new()),
    ]);
    Field::new(name, DataType::Utf8, true).with_metadata(metadata)
}

pub(crate) fn holds_json(field: &Field) -> bool {
    field.extension_type_name() == Some(JSON_EXTENSION)
}
