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
use super::text::{NOT_UTF8, Text};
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
    let keeps_types =
        matches!(format, Format::Parquet | Format::Arrow) || (matches!(format, Format::Json { .. }) && !request.table);
    if keeps_types && !settings.types.is_empty() {
        notes.add("--types does not apply, since the file has types of its own");
    }
    if settings.sheet.is_some() && !matches!(format, Format::Workbook) {
        notes.add("--sheet does not apply, since the file is no workbook");
    }
    let typed = |kept: Option<&[usize]>, notes: &mut Notes| -> Result<Box<dyn Decoder>, IntakeError> {
        let Format::Json { encoding, framing } = format else {
            let is_arrow = matches!(format, Format::Arrow);
            return Ok(Box::new(if is_arrow {
                Columnar::arrow(source, notes)?
            } else {
                Columnar::parquet(source, kept)?
            }));
        };
        let start = || Ok(Records::new(Text::open(source, encoding)?, framing, settings.max_line_bytes));
        Ok(if request.table {
            Box::new(TypedJson::open(start, request, notes)?)
        } else {
            Box::new(RawJson::new(start()?))
        })
    };
    Ok(match format {
        Format::Workbook => {
            let (text, width) = workbook::to_text(source, settings, notes)?;
            Box::new(Delimited::open(
                TextInput { source: &text, encoding: UTF_8, sheet_width: Some(width) },
                request,
                notes,
            )?)
        }
        Format::Delimited { encoding, stated } => Box::new(delimited(source, encoding, stated, request, notes)?),
        _ if request.picks.is_some() => {
            let again = |kept: Option<&[usize]>| typed(kept, &mut Notes::new(source.name.clone()));
            Box::new(Picked::open(&source.name, typed(None, notes)?, &again, request, notes)?)
        }
        _ => typed(None, notes)?,
    })
}

/// The first pass doubles as the test of UTF-8, so that only a file that fails it pays for finding a code page.
/// With one pass, a bad byte past the first rows is an error, like any other surprise there.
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
        Err(error @ IntakeError::Unsupported { what: NOT_UTF8, .. }) if !stated => {
            notes.lines.truncate(noted);
            let encoding = encoding::code_page(source, notes)?.ok_or(error)?;
            Delimited::open(TextInput { source, encoding, sheet_width: None }, request, notes)
        }
        opened => opened,
    }
}
