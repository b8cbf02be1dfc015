//! JSON as a table, in two passes: the first finds the columns and their types, the second builds chunks.

use std::borrow::Cow;

use arrow::datatypes::SchemaRef;

use super::keys::Keys;
use super::records::Records;
use crate::limits::MAX_COLUMNS;
use crate::read::Decoder;
use crate::read::column::{self, Cell, ChunkBuilder, ColumnParser, ColumnProfile, Locale, Origin, ReadRequest};
use crate::read::notes::Notes;
use crate::{Chunk, IntakeError, json};

pub(in crate::read) struct TypedJson {
    records: Records,
    keys: Keys,
    columns: Vec<ColumnParser>,
    schema: SchemaRef,
    total_rows: u64,
    rows_read: u64,
    /// Whether the current row did not fit in the previous chunk, and so must start the next chunk.
    row_is_pending: bool,
}

impl TypedJson {
    /// Reads the whole file once to find its columns and their types, and returns a decoder for the second pass. Each
    /// call of `start` opens the file at its first row.
    pub fn open(
        start: impl Fn() -> Result<Records, IntakeError>,
        request: &ReadRequest,
        notes: &mut Notes,
    ) -> Result<Self, IntakeError> {
        let mut records = start()?;
        let source = records.source().name.clone();
        let locale = Locale::new(request.settings, false);
        let mut keys = Keys::default();
        let mut profiles = Vec::new();
        let mut last_row_of = Vec::new();
        let (mut total_rows, mut key_bytes) = (0, 0);
        while records.advance()? {
            total_rows += 1;
            for (position, (key, value)) in records.members()?.into_iter().enumerate() {
                let column = keys.find(&key, position).unwrap_or_else(|| {
                    profiles.push(ColumnProfile::new(key.to_string(), request.of_key(&key)));
                    last_row_of.push(0);
                    key_bytes += key.len();
                    keys.add(&key)
                });
                if profiles.len() > MAX_COLUMNS || key_bytes > request.settings.max_line_bytes {
                    return Err(records.refuse(format!(
                        "the file's different keys are past the limit of {MAX_COLUMNS} columns, or of one line's bytes; \
                         nest those that vary in another object"
                    )));
                }
                if std::mem::replace(&mut last_row_of[column], total_rows) == total_rows {
                    return Err(records.refuse(json::repeated_key(&key)));
                }
                if let Some((text, origin)) = unwrapped(&records, &key, value)? {
                    profiles[column].observe(Cell { text: &text, origin }, &source, records.line(), &locale)?;
                }
            }
        }
        request.check_declared(&source, &keys.names, false, notes)?;
        let columns = column::resolve(&profiles, &source, &locale, true, notes)?;
        let schema = column::schema_of(&columns);
        Ok(Self { records: start()?, keys, columns, schema, total_rows, rows_read: 0, row_is_pending: false })
    }
}

impl Decoder for TypedJson {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError> {
        let mut batch = ChunkBuilder::new(self.records.source().name.clone(), self.schema.clone(), &self.columns);
        while std::mem::take(&mut self.row_is_pending) || self.records.advance()? {
            let members = self.records.members()?;
            if !batch.reserve(members.iter().map(|(_, value)| value.len()).sum()) {
                self.row_is_pending = true;
                break;
            }
            let mut row = vec![None; self.columns.len()];
            for (position, (key, value)) in members.iter().enumerate() {
                let column = self.keys.find(key, position).ok_or_else(|| self.records.source().changed())?;
                row[column] = unwrapped(&self.records, key, value)?;
            }
            let cells = row.iter().map(|cell| cell.as_ref().map(|(text, origin)| Cell { text, origin: *origin }));
            batch.push(self.records.line(), cells)?;
            self.rows_read += 1;
        }
        match batch.finish()? {
            None if self.rows_read != self.total_rows => Err(self.records.source().changed()),
            chunk => Ok(chunk),
        }
    }

    fn schema(&self) -> Option<SchemaRef> {
        Some(self.schema.clone())
    }

    fn total_rows(&self) -> Option<u64> {
        Some(self.total_rows)
    }
}

/// Turns a JSON value into a cell: the contents of a string, the JSON text of any other value, and `None` for a null.
fn unwrapped<'a>(records: &Records, key: &str, value: &'a str) -> Result<Option<(Cow<'a, str>, Origin)>, IntakeError> {
    Ok(match value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        None => (value != "null").then_some((value.into(), Origin::Json)),
        Some(text) if !text.contains('\\') => Some((text.into(), Origin::JsonString)),
        Some(_) => {
            let refuse = |problem| IntakeError::Cell { place: records.place(), column: key.to_owned(), problem };
            let text = json::read_string(value, &mut String::new()).map_err(refuse)?.to_owned();
            Some((text.into(), Origin::JsonString))
        }
    })
}
