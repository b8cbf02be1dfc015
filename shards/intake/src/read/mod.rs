//! Reads a file as a stream of chunks.
//!
//! ```text
//! path ──► source ──► format ──┬─► text ──┬─► json ───────┬─► column ──► spelling
//!         (archive)            │          └─► delimited ──┘
//!                              ├─► workbook ──────┘
//!                              └─► columnar (Parquet, Arrow)
//! ```
//!
//! `source` yields bytes that can be read twice, and `format` detects what they hold. `text` is the only module that
//! decodes characters. `column` gives types to formats that have none, and uses `spelling` to parse each cell. `picked`
//! converts the columns of a typed format to the types that a job asks for.

mod archive;
mod column;
mod columnar;
mod delimited;
mod encoding;
mod format;
mod handle;
mod json;
mod lines;
mod notes;
mod open;
mod options;
mod panics;
mod pick;
mod picked;
mod source;
mod spelling;
mod text;
mod workbook;

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};

use self::column::ReadRequest;
pub use self::column::convert;
pub use self::column::same_name;
pub use self::handle::ReadAt;
use self::notes::Notes;
pub use self::options::ReadOptions;
use self::options::Settings;
pub use self::pick::{ColumnRef, Pick, ReadAs};
pub use self::source::Input;
use self::source::SourceFile;
pub use self::spelling::number::parse_scaled;
use crate::{Chunk, IntakeError};

/// The reader of one format.
trait Decoder: Send {
    /// The next chunk, which is never empty, or `None` at the end.
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError>;

    /// Called after the last chunk, for the checks and notes that need the whole file.
    fn end(&mut self, _: &mut Notes) -> Result<(), IntakeError> {
        Ok(())
    }

    /// The schema, if all chunks have the same one.
    fn schema(&self) -> Option<SchemaRef>;

    fn total_rows(&self) -> Option<u64>;

    /// Whether the format can be opened with only some of its columns.
    fn can_project(&self) -> bool {
        false
    }

    /// For each pick (requested column), whether the file has that column.
    fn found(&self) -> &[bool] {
        &[]
    }
}

/// Iterates over the chunks (batches of rows) of one file of a load, in order. No chunk is empty, and the iterator ends
/// after an error.
///
/// JSON values stay JSON text, and chunks of JSON may differ in their columns. Use [`TableReader`] if all chunks must
/// have the same schema.
pub struct Reader {
    source: SourceFile,
    decoder: Option<Box<dyn Decoder>>,
    notes: Notes,
    total_rows: Option<u64>,
}

impl Reader {
    /// Opens `path`, or standard input for `-`. This blocks: a pipe is read to its end, and a CSV file or a sheet is
    /// read once through to find its columns' types.
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self, IntakeError> {
        let request = ReadRequest { settings: &Settings::try_from(options)?, target: None, table: false, picks: None };
        Self::for_request(Input::open(path)?, &request)
    }

    fn for_request(input: Input<impl ReadAt + 'static>, request: &ReadRequest) -> Result<Self, IntakeError> {
        let source = SourceFile::open(input)?;
        let mut notes = Notes::new(source.name.clone());
        let decoder = open::decoder(&source, request, &mut notes)?;
        Ok(Self { total_rows: decoder.total_rows(), decoder: Some(decoder), notes, source })
    }

    /// What the reader inferred or skipped. Each note is one line that names the file. The list is complete as soon as
    /// the file is open.
    pub fn notes(&self) -> &[String] {
        &self.notes.lines
    }

    /// How many rows the file has. `None` for JSON, which is read only once and so is not counted in advance.
    pub fn total_rows(&self) -> Option<u64> {
        self.total_rows
    }
}

impl Iterator for Reader {
    type Item = Result<Chunk, IntakeError>;

    fn next(&mut self) -> Option<Self::Item> {
        let decoder = self.decoder.as_mut()?;
        let next = decoder.next_chunk().transpose().or_else(|| decoder.end(&mut self.notes).err().map(Err));
        if !matches!(next, Some(Ok(_))) {
            self.decoder = None;
        }
        next
    }
}

/// Iterates over the chunks (batches of rows) of one file, all with the same typed schema. No chunk is empty, and the
/// iterator ends after an error.
pub struct TableReader {
    reader: Reader,
    schema: SchemaRef,
    found: Vec<bool>,
}

impl TableReader {
    /// Opens `path`, or standard input for `-`. This blocks: unless the file is Parquet or Arrow, it is read once
    /// through to find its columns' types.
    ///
    /// `target` is the schema of an existing table. In a text or JSON file, a column whose name is in `target` is read
    /// as that field of `target`. The schema still lists the file's columns in the file's order, and Parquet and Arrow
    /// keep their own types, so the caller must still map the file's schema onto `target`.
    pub fn open(path: &Path, options: &ReadOptions, target: Option<&SchemaRef>) -> Result<Self, IntakeError> {
        let request = ReadRequest {
            settings: &Settings::try_from(options)?,
            target: target.map(AsRef::as_ref),
            table: true,
            picks: None,
        };
        Self::for_request(Input::open(path)?, &request)
    }

    /// Reads a file that is already open.
    pub fn of(input: Input, options: &ReadOptions) -> Result<Self, IntakeError> {
        Self::for_request(
            input,
            &ReadRequest { settings: &Settings::try_from(options)?, target: None, table: true, picks: None },
        )
    }

    /// Opens a file to read only the columns that `picks` requests, in that order and under the file's own names. An
    /// optional column that the file lacks is left out of the chunks; see [`Self::picked`].
    pub fn pick(
        input: Input<impl ReadAt + 'static>,
        options: &ReadOptions,
        picks: &[Pick],
    ) -> Result<Self, IntakeError> {
        let settings = &Settings::try_from(options)?;
        let mut this =
            Self::for_request(input, &ReadRequest { settings, target: None, table: true, picks: Some(picks) })?;
        if this.total_rows() == Some(0) {
            this.reader.notes.add("it has no rows");
        }
        Ok(this)
    }

    fn for_request(input: Input<impl ReadAt + 'static>, request: &ReadRequest) -> Result<Self, IntakeError> {
        let reader = Reader::for_request(input, request)?;
        let schema = reader.decoder.as_ref().and_then(|decoder| decoder.schema());
        let found = reader.decoder.as_ref().map(|decoder| decoder.found().to_vec()).unwrap_or_default();
        Ok(Self { reader, schema: schema.unwrap_or_else(|| Arc::new(Schema::empty())), found })
    }

    /// Returns, for each pick (requested column), its column index in the chunks, or `None` if the file lacks it.
    pub fn picked(&self) -> Vec<Option<usize>> {
        let mut positions = 0..;
        self.found.iter().map(|found| found.then(|| positions.next()).flatten()).collect()
    }

    /// The schema of every chunk. It has no fields if the file is empty.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What the reader inferred or skipped. Each note is one line that names the file. The list is complete as soon as
    /// the file is open, or with [`ReadOptions::one_pass`] after the last chunk.
    pub fn notes(&self) -> &[String] {
        self.reader.notes()
    }

    /// Returns the original file, rewound. For a pipe, this is the temporary copy that was read.
    pub fn into_file(self) -> Result<std::fs::File, IntakeError> {
        self.reader.source.to_file()
    }

    /// How many rows the file has. With [`ReadOptions::one_pass`] this is an estimate.
    pub fn total_rows(&self) -> Option<u64> {
        self.reader.total_rows()
    }
}

impl Iterator for TableReader {
    type Item = Result<Chunk, IntakeError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.reader.next()
    }
}
