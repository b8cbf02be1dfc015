//! Everything about a delimited file that must be known before its rows are read.

use super::header::{self, Start};
use super::sample::{Sample, SampleRow};
use super::{TextInput, separator};
use crate::IntakeError;
use crate::chunk::line_place;
use crate::error::quoted;
use crate::read::column::ReadRequest;
use crate::read::notes::Notes;

/// The names of id columns that only Backsight's own exports use.
const EXPORTED_IDS: [&str; 3] = ["artifact_id", "from_node", "to_node"];

pub(super) struct Layout {
    pub delimiter: u8,
    /// The header's cells without their padding, if there is a header.
    pub header: Option<Vec<String>>,
    pub names: Vec<String>,
    /// The line on which the data starts.
    pub first_line: u64,
    /// Whether spaces around a cell are part of its value. This is true if the file may be a Backsight export, because
    /// an export does not quote a cell that starts or ends with a space.
    pub keeps_spaces: bool,
    /// Whether a quoted empty cell (`""`) is read as an empty string instead of a null. True when a file that may be a
    /// Backsight export is read as a table, because an export writes empty strings that way.
    pub keeps_empty_text: bool,
}

impl Layout {
    pub fn find(input: TextInput, request: &ReadRequest, notes: &mut Notes) -> Result<Self, IntakeError> {
        let settings = request.settings;
        let sample_from = |line| Sample::take(input.lines(settings.max_line_bytes)?, line, input.sheet_width);
        let mut sample = sample_from(1)?;
        let announced = sample.take_separator_line();
        if let Some(line @ 1..) = settings.header_row {
            sample = sample_from(line)?;
        }
        let delimiter = match settings.delimiter.or(announced) {
            _ if input.is_sheet() => b',',
            Some(stated) => stated,
            None => find_delimiter(input, &sample, request, notes)?,
        };

        let rows = sample.rows(delimiter);
        let Sections { skipped, header, data } = Sections::find(&rows, input, request)?;
        notes.list(
            "skipped above the table:",
            skipped.iter().map(|row| format!("line {} {}", row.row.line, shown(row, input))),
        );
        if let Some(line @ 2..) = settings.header_row {
            notes.add(format!("skipped the lines above the header on line {line}"));
        }

        let Some(header) = header else {
            if settings.header_row.is_none() && !data.is_empty() {
                notes.add("found no header, so the columns are column1, column2, …; if it has one, give --header-row");
            }
            let names = (0..data.iter().map(SampleRow::width).max().unwrap_or(0)).map(header::unnamed).collect();
            let first_line = data.first().map(|row| row.row.line).or(skipped.last().map(|row| row.next_line));
            let first_line = first_line.unwrap_or(1 + u64::from(announced.is_some()));
            return Ok(Self {
                delimiter,
                header: None,
                names,
                first_line,
                keeps_spaces: false,
                keeps_empty_text: false,
            });
        };
        Ok(Self::with_header(header, data, delimiter, input, request))
    }

    fn with_header(
        header: &SampleRow,
        data: &[SampleRow],
        delimiter: u8,
        input: TextInput,
        request: &ReadRequest,
    ) -> Self {
        let cells: Vec<_> = header.row.cells().map(|cell| cell.text.trim().to_owned()).collect();
        let may_be_export = request.picks.is_none()
            && !input.is_sheet()
            && delimiter == b','
            && header.row.line == 1
            && !is_padded(header, data);
        let quotes_all = header.row.cells().any(|cell| cell.quoted && !cell.text.contains([',', '"', '\n', '\r']));
        Self {
            delimiter,
            names: header::distinct_names(&cells),
            header: Some(cells),
            first_line: header.next_line,
            keeps_spaces: may_be_export && (request.table || has_exported_ids(header)),
            keeps_empty_text: request.table && may_be_export && !quotes_all,
        }
    }
}

/// The file's first rows, divided into those above the header, the header itself, and the data.
struct Sections<'a> {
    /// Titles and comments above the table.
    skipped: &'a [SampleRow<'a>],
    header: Option<&'a SampleRow<'a>>,
    data: &'a [SampleRow<'a>],
}

impl<'a> Sections<'a> {
    fn find(rows: &'a [SampleRow<'a>], input: TextInput, request: &ReadRequest) -> Result<Self, IntakeError> {
        let source = &input.source.name;
        let start = match request.settings.header_row {
            None => header::find(rows, |name| request.expects(name)),
            Some(0) => Start::Data(0),
            Some(line) if rows.first().is_some_and(|row| row.row.line == line) => Start::Header(0),
            Some(line) => {
                let problem =
                    format!("--header-row is {line}, but that line is blank or past the end; lines count from 1");
                return Err(IntakeError::malformed(&**source, problem));
            }
        };
        let refuse = |row: &SampleRow, problem| IntakeError::malformed(line_place(source, row.row.line), problem);
        let (header, skipped, data) = match start {
            Start::Header(index) => (Some(&rows[index]), &rows[..index], &rows[index + 1..]),
            Start::Data(index) => (None, &rows[..index], &rows[index..]),
            Start::Unclear(index) => {
                let problem = format!(
                    "{} has fewer cells than the data below it; if it is the header give --header-row {} and the right \
                     --delimiter, if it is data give --header-row 0, and if it is a title put a blank line under it",
                    shown(&rows[index], input),
                    rows[index].row.line
                );
                return Err(refuse(&rows[index], problem));
            }
        };
        if let Some(row) = header
            && let Some(problem) = &row.problem
        {
            return Err(refuse(row, problem.clone()));
        }
        Ok(Self { skipped, header, data })
    }
}

fn find_delimiter(
    input: TextInput,
    sample: &Sample,
    request: &ReadRequest,
    notes: &mut Notes,
) -> Result<u8, IntakeError> {
    let usual = match input.source.extension.as_str() {
        "csv" => Some(b','),
        "tsv" | "tab" => Some(b'\t'),
        _ => None,
    };
    let found = separator::find(sample, usual, |name| request.expects(name))
        .map_err(|problem| IntakeError::malformed(&*input.source.name, problem))?;
    if found != usual.unwrap_or(b',') {
        notes.add(format!("split at {}", separator::name(found)));
    }
    Ok(found)
}

fn has_exported_ids(header: &SampleRow) -> bool {
    header.row.cells().any(|cell| EXPORTED_IDS.contains(&cell.text))
}

/// Formats a row for a message. A sheet's row is shown as its cells, since its author never saw the CSV form.
fn shown(row: &SampleRow, input: TextInput) -> String {
    if !input.is_sheet() {
        return quoted(row.text);
    }
    quoted(&row.row.cells().filter(|cell| !cell.is_blank()).map(|cell| cell.text).collect::<Vec<_>>().join(" "))
}

/// Whether the file pads its cells with spaces for alignment: either the header is padded, or every cell after the
/// first column is.
fn is_padded(header: &SampleRow, data: &[SampleRow]) -> bool {
    if header.row.cells().any(|cell| cell.is_padded()) {
        return true;
    }
    let mut cells =
        data.iter().flat_map(|row| row.row.cells().skip(1)).filter(|cell| !cell.quoted && !cell.is_blank()).peekable();
    header.width() > 2 && !has_exported_ids(header) && cells.peek().is_some() && cells.all(|cell| cell.is_padded())
}
