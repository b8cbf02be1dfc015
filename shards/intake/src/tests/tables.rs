//! Test helpers that read a file as a table, and format each row as a short line.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::{IntakeError, ReadOptions, TableReader};

#[derive(Debug)]
pub struct Table {
    pub schema: SchemaRef,
    /// Each row as text: its cells joined by `|`, with `~` for a null.
    pub rows: Vec<String>,
    pub notes: String,
}

impl Table {
    pub fn names(&self) -> Vec<&str> {
        self.schema.fields().iter().map(|field| field.name().as_str()).collect()
    }

    pub fn types(&self) -> Vec<DataType> {
        self.schema.fields().iter().map(|field| field.data_type().clone()).collect()
    }

    #[track_caller]
    pub fn assert_noted(&self, expected: &str) {
        assert!(self.notes.contains(expected), "got: {}\nexpected: {expected}", self.notes);
    }
}

fn read(name: &str, bytes: &[u8], options: &ReadOptions, target: Option<&SchemaRef>) -> Result<Table, IntakeError> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    let reader = TableReader::open(&folder.path().join(name), options, target)?;
    let mut table = Table { schema: reader.schema(), rows: Vec::new(), notes: reader.notes().join("\n") };
    let style = FormatOptions::new().with_null("~");
    for chunk in reader {
        let batch = chunk?.batch;
        assert_eq!(batch.schema(), table.schema);
        let columns: Vec<_> =
            batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &style).unwrap()).collect();
        let line = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|");
        table.rows.extend((0..batch.num_rows()).map(line));
    }
    Ok(table)
}

pub fn table_with(name: &str, bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Table, IntakeError> {
    read(name, bytes.as_ref(), options, None)
}

pub fn table(name: &str, bytes: impl AsRef<[u8]>) -> Result<Table, IntakeError> {
    table_with(name, bytes, &ReadOptions::default())
}

pub fn appended(name: &str, text: &str, fields: &[(&str, DataType)]) -> Result<Table, IntakeError> {
    appended_to(name, text, fields.iter().map(|(name, kind)| Field::new(*name, kind.clone(), true)).collect())
}

pub fn appended_to(name: &str, text: &str, fields: Vec<Field>) -> Result<Table, IntakeError> {
    read(name, text.as_bytes(), &ReadOptions::default(), Some(&Arc::new(Schema::new(fields))))
}

pub fn declaring(types: &[(&str, &str)]) -> ReadOptions {
    let types = types.iter().map(|&(column, kind)| (column.to_owned(), kind.to_owned())).collect();
    ReadOptions { types, ..ReadOptions::default() }
}
