//! Picks the decoder for a file.

use encoding_rs::{Encoding, UTF_8};

use super::column::ReadRequest;
use super::columnar::Columnar;
use super::delimited::{Delimited, TextInput};
use super::format::Format;
use super::json::{RawJson, Records, TypedJson};
use super::notes::Notes;
use super::picked::Picked;
use super::source::SourceFile;
use super::text::Text;
use super::{Decoder, encoding, workbook};
use crate::IntakeError;

pub(super) fn decoder(
    source: &SourceFile,
    request: &ReadRequest,
    notes: &mut Notes,
) -> Result<Box<dyn Decoder>, IntakeError> {
    let settings = request.settings;
    let format = Format::detect(source, settings)?;
    let source = &if matches!(format, Format::Delimited { .. }) { source.clone() } else { source.on_disk()? };
    note_unused_flags(&format, request, notes);
    let open_typed = |kept: Option<&[usize]>, notes: &mut Notes| typed(source, &format, kept, request, notes);
    Ok(match format {
        Format::Workbook => {
            let (text, width) = workbook::to_text(source, settings, notes)?;
            let input = TextInput { source: &text, encoding: UTF_8, sheet_width: Some(width) };
            Box::new(Delimited::open(input, request, notes)?)
        }
        Format::Delimited { encoding, stated } => Box::new(delimited(source, encoding, stated, request, notes)?),
        _ if request.picks.is_some() => {
            let reopen = |kept: Option<&[usize]>| open_typed(kept, &mut Notes::new(source.name.clone()));
            Box::new(Picked::open(&source.name, open_typed(None, notes)?, &reopen, request, notes)?)
        }
        _ => open_typed(None, notes)?,
    })
}

fn note_unused_flags(format: &Format, request: &ReadRequest, notes: &mut Notes) {
    let keeps_types =
        matches!(format, Format::Parquet | Format::Arrow) || (matches!(format, Format::Json { .. }) && !request.table);
    if keeps_types && !request.settings.types.is_empty() {
        notes.add("--types does not apply, since the file has types of its own");
    }
    if request.settings.sheet.is_some() && !matches!(format, Format::Workbook) {
        notes.add("--sheet does not apply, since the file is no workbook");
    }
}

/// Opens JSON, Arrow or Parquet. `kept`, if given, lists the positions of the columns that are needed. Only the Parquet
/// reader uses it, to skip the other columns.
fn typed(
    source: &SourceFile,
    format: &Format,
    kept: Option<&[usize]>,
    request: &ReadRequest,
    notes: &mut Notes,
) -> Result<Box<dyn Decoder>, IntakeError> {
    Ok(match *format {
        Format::Json { encoding, framing } => {
            let start = || Ok(Records::new(Text::open(source, encoding)?, framing, request.settings.max_line_bytes));
            if request.table {
                Box::new(TypedJson::open(start, request, notes)?)
            } else {
                Box::new(RawJson::new(start()?))
            }
        }
        Format::Arrow => Box::new(Columnar::arrow(source, notes)?),
        _ => Box::new(Columnar::parquet(source, kept)?),
    })
}

/// Opens delimited text. The pass that infers the column types also validates UTF-8, so a legacy encoding (code page)
/// is guessed only if that validation fails. With `one_pass`, that pass covers only the first rows, so an invalid byte
/// in a later row is an error.
fn delimited(
    source: &SourceFile,
    encoding: &'static Encoding,
    stated: bool,
    request: &ReadRequest,
    notes: &mut Notes,
) -> Result<Delimited, IntakeError> {
    if !stated && encoding != UTF_8 {
        notes.add(format!("read as {}", encoding.name()));
    }
    let noted = notes.lines.len();
    match Delimited::open(TextInput { source, encoding, sheet_width: None }, request, notes) {
        Err(error @ IntakeError::NotUtf8 { .. }) if !stated => {
            notes.lines.truncate(noted);
            let encoding = encoding::code_page(source, notes)?.ok_or(error)?;
            Delimited::open(TextInput { source, encoding, sheet_width: None }, request, notes)
        }
        opened => opened,
    }
}
