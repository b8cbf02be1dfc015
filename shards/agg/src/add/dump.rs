//! Reads an input of `agg add` as rows of JSON, each checked by the parser that will later pack it.
//!
//! A *dump* is a CSV file of candles as an exchange publishes it, perhaps zipped. A *reply* is a saved REST response.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use arrow::array::{Array, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use backsight_intake::{Chunk, ReadOptions, Reader};
use itertools::Itertools;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::response::{self, Candle, without_bom};
use crate::schema::{Kind, ROW};
use crate::{AggError, Result};

/// A parsed candle, with the JSON of its values as the input wrote them.
pub(super) struct CandleRow {
    pub candle: Candle,
    pub json: String,
    /// The file, and the line or row.
    pub place: String,
}

/// What reading a file yields: some rows, or a note for the user.
pub(super) enum ReadItem {
    Rows(Vec<CandleRow>),
    Note(String),
}

fn refused(place: impl std::fmt::Display, problem: impl std::fmt::Display) -> AggError {
    AggError::Refused(format!("{place}: {problem}"))
}

impl CandleRow {
    fn new(json: String, place: String) -> Result<Self> {
        Ok(Self { candle: response::parse_row(&json).map_err(|problem| refused(&place, problem))?, json, place })
    }
}

/// Passes the file's rows and notes to `send`, until `send` returns false. Blocks.
pub(super) fn read(file: &Path, send: impl Fn(ReadItem) -> bool) -> Result<()> {
    if is_reply(file) {
        send(ReadItem::Rows(reply(file)?));
        return Ok(());
    }
    let reader = Reader::open(file, &ReadOptions { all_text: true, ..ReadOptions::default() })?;
    for note in reader.notes().iter().filter(|note| !is_about_missing_header(note)) {
        send(ReadItem::Note(note.clone()));
    }
    for chunk in reader {
        if !send(ReadItem::Rows(rows(&chunk?)?)) {
            break;
        }
    }
    Ok(())
}

/// Returns whether `note`, a message from the file reader, says that the file has no header. That message is not worth
/// showing: most exchange CSV files have no header, and columns are matched by position anyway.
///
/// A note is plain text with no error code, so this matches on its wording. The test
/// `a_dump_without_a_header_gets_no_note` fails if the wording changes.
fn is_about_missing_header(note: &str) -> bool {
    note.contains("found no header")
}

/// Returns whether the file starts like JSON, and so is a saved REST response rather than a CSV dump. A pipe is assumed
/// to be CSV, since peeking would consume its first bytes.
fn is_reply(file: &Path) -> bool {
    let mut head = Vec::new();
    let is_read = file.is_file() && File::open(file).and_then(|file| file.take(256).read_to_end(&mut head)).is_ok();
    is_read && matches!(without_bom(&head).trim_ascii_start().first(), Some(b'[' | b'{'))
}

fn reply(file: &Path) -> Result<Vec<CandleRow>> {
    #[derive(Deserialize)]
    struct Wrapped<'a> {
        #[serde(borrow)]
        data: Vec<Vec<&'a RawValue>>,
    }

    let name = file.display();
    let bytes = fs::read(file).map_err(|error| AggError::unavailable(format_args!("read {name}"), error))?;
    response::parse(&bytes).map_err(|problem| refused(&name, problem))?;
    let text = without_bom(&bytes).trim_ascii_start();
    let rows = match text.first() {
        Some(b'{') => serde_json::from_slice(text).map(|wrapped: Wrapped<'_>| wrapped.data),
        _ => serde_json::from_slice(text),
    };
    let row = |(at, values): (usize, Vec<&RawValue>)| {
        CandleRow::new(format!("[{}]", values.iter().format(",")), format!("{name}, row {}", at + 1))
    };
    rows.map_err(|error| refused(&name, error))?.into_iter().enumerate().map(row).collect()
}

/// Refuses a CSV file with the wrong number of columns, or with a header that shows them to be in another order.
/// Columns are otherwise matched by position, since exchanges' files name them in several ways.
fn check_columns(chunk: &Chunk) -> Result<()> {
    let schema = chunk.batch.schema();
    let is_misplaced = |(at, field): (usize, &arrow::datatypes::FieldRef)| {
        ROW.iter().position(|(name, _)| name.eq_ignore_ascii_case(field.name())).is_some_and(|usual| usual != at)
    };
    let problem = match schema.fields().len() {
        count if count != ROW.len() => format!("it has {count} columns"),
        _ if schema.fields().iter().enumerate().any(is_misplaced) => "its columns are in another order".to_owned(),
        _ => return Ok(()),
    };
    Err(refused(&chunk.source, format_args!("{problem}; a candle has {}", ROW.iter().map(|(name, _)| name).join(", "))))
}

fn rows(chunk: &Chunk) -> Result<Vec<CandleRow>> {
    check_columns(chunk)?;
    let columns: Result<Vec<_>, _> = chunk.batch.columns().iter().map(|column| cast(column, &DataType::Utf8)).collect();
    let columns = columns.map_err(|error| refused(&chunk.source, error))?;
    let row = |row: usize| {
        let mut values = columns.iter().zip(ROW).map(|(column, (_, kind))| {
            let text = if column.is_null(row) { "" } else { column.as_string::<i32>().value(row).trim() };
            // Write the values as the exchange's REST responses do: times and counts as JSON integers, and everything
            // else as strings.
            let bare = text.parse::<i64>().ok().filter(|integer| integer.to_string() == text);
            bare.filter(|_| matches!(kind, Kind::Time | Kind::Count)).map_or_else(|| Value::from(text), Value::from)
        });
        CandleRow::new(format!("[{}]", values.join(",")), chunk.place(row))
    };
    (0..chunk.batch.num_rows()).map(row).collect()
}
