//! Reads xlsx workbooks. One sheet is converted to a temporary CSV file and read as delimited text, so that titles,
//! headers and types follow the same rules in both formats.

mod bounds;
mod cells;
mod formulas;
mod sheet;

use std::io::BufReader;

use calamine::{Reader, SheetType, SheetVisible, Xlsx};

use super::notes::{Notes, listing};
use super::options::Settings;
use super::panics::{self, Failure};
use super::source::{SourceFile, spooling_failed};
use crate::IntakeError;
use crate::error::{printable, quoted};
use crate::read::handle::Handle;

type Workbook = Xlsx<BufReader<Handle>>;

/// Converts the sheet to CSV, and returns that file and its number of columns.
pub(super) fn to_text(
    source: &SourceFile,
    settings: &Settings,
    notes: &mut Notes,
) -> Result<(SourceFile, usize), IntakeError> {
    let file = source.seekable()?;
    let out = tempfile::tempfile().map_err(|error| spooling_failed(&source.name, &error))?;
    let written = panics::contain(|| {
        bounds::check(&file, settings.max_line_bytes)?;
        let mut workbook = Xlsx::new(BufReader::new(file))?;
        let name = choose(&mut workbook, settings.sheet)?;
        if workbook.sheets_metadata().len() > 1 {
            notes.add(format!("read only the sheet {}; --sheet names another", quoted(&name)));
        }
        sheet::write(&mut workbook, &name, &out, notes)
    });
    let cannot_read = |reason: String| format!("cannot read it as an xlsx workbook: {}", printable(&reason));
    let width = written.map_err(|reason| IntakeError::malformed(&*source.name, cannot_read(reason)))?;
    let width = width.map_err(|error| spooling_failed(&source.name, &error))?;
    Ok((SourceFile::plain(source.name.clone(), String::new(), Handle::new(out)), width))
}

/// The sheet that is asked for, or else the only visible one that holds anything.
fn choose(workbook: &mut Workbook, wanted: Option<&str>) -> Result<String, Failure> {
    let sheets: Vec<_> =
        workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).cloned().collect();
    if let Some(wanted) = wanted {
        let by_name = sheets.iter().find(|sheet| sheet.name.to_lowercase() == wanted.to_lowercase());
        let found = by_name.or_else(|| sheets.get(wanted.parse::<usize>().ok()?.checked_sub(1)?));
        let names = listing(sheets.iter().map(|sheet| quoted(&sheet.name)));
        return Ok(found
            .ok_or_else(|| format!("--sheet {} is none of its sheets, {names}", quoted(wanted)))?
            .name
            .clone());
    }
    let mut filled = Vec::new();
    for visible in sheets.iter().filter(|sheet| sheet.visible == SheetVisible::Visible) {
        if !sheet::is_empty(workbook, &visible.name)? {
            filled.push(visible);
        }
    }
    if filled.len() > 1 {
        let names = listing(filled.iter().map(|sheet| quoted(&sheet.name)));
        return Err(format!("several sheets hold data, so choose one with --sheet: {names}").into());
    }
    Ok(filled.first().copied().or(sheets.first()).ok_or("it has no sheet")?.name.clone())
}
