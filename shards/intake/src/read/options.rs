//! How to read a file: the options as the caller gives them, and as they are once checked.

use encoding_rs::Encoding;

use super::column::DeclaredType;
use super::spelling::date::DateFormat;
use super::spelling::number::DecimalMark;
use crate::IntakeError;
use crate::error::quoted;
use crate::limits::{DEFAULT_MAX_LINE_BYTES, LINE_BYTES_CEILING};

/// How to read a file. Any option left unset is detected from the file.
#[derive(Clone, Debug)]
pub struct ReadOptions {
    /// Columns whose type is not inferred, so that they stay text. Letter case is ignored.
    pub text_columns: Vec<String>,
    /// The longest line accepted. A CSV row or a JSON object that spans lines counts as one line.
    pub max_line_bytes: usize,
    /// `--encoding`: a label such as `utf-8`, `utf-16le`, `windows-1252` or `shift_jis`.
    pub encoding: Option<String>,
    /// `--delimiter`: the ASCII character between cells.
    pub delimiter: Option<char>,
    /// `--header-row`: the line that holds the header, from 1. With 0 the columns are `column1`, `column2`, …
    pub header_row: Option<u64>,
    /// `--date-format`: `dmy`, `mdy`, `ymd`, or a pattern such as `DD/MM/YYYY` or `%d/%m/%Y`.
    pub date_format: Option<String>,
    /// `--decimal`: the decimal mark, a point or a comma.
    pub decimal: Option<char>,
    /// `--types`: pairs of a column and `text`, `int`, `decimal`, `decimal(P,S)`, `float`, `bool`, `date`, `time`,
    /// `timestamp` or `json`. `columnN` also names the Nth column of a file that has a header.
    pub types: Vec<(String, String)>,
    /// `--sheet`: the sheet of a workbook, by name or by position from 1.
    pub sheet: Option<String>,
    /// Infers no types: every column that is not declared is text.
    pub all_text: bool,
    /// Reads a large CSV file once instead of twice, by assuming that the types of its first rows hold for the rest. If
    /// they do not, the read ends in an error. So after any error, the caller must drop all the rows and read the file
    /// again without this option. Notes are complete only after the last chunk, and the count of rows is an estimate.
    pub one_pass: bool,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            text_columns: Vec::new(),
            max_line_bytes: DEFAULT_MAX_LINE_BYTES,
            encoding: None,
            delimiter: None,
            header_row: None,
            date_format: None,
            decimal: None,
            types: Vec::new(),
            sheet: None,
            all_text: false,
            one_pass: false,
        }
    }
}

impl ReadOptions {
    /// Validates the options without opening a file. Opening a file makes the same checks.
    pub fn check(&self) -> Result<(), IntakeError> {
        Settings::try_from(self).map(drop)
    }
}

/// [`ReadOptions`], parsed and validated.
pub(super) struct Settings<'a> {
    pub text_columns: &'a [String],
    pub max_line_bytes: usize,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<u8>,
    pub header_row: Option<u64>,
    pub date_format: Option<DateFormat>,
    pub decimal: Option<DecimalMark>,
    pub types: Vec<(&'a str, DeclaredType)>,
    pub sheet: Option<&'a str>,
    pub all_text: bool,
    pub one_pass: bool,
}

impl<'a> TryFrom<&'a ReadOptions> for Settings<'a> {
    type Error = IntakeError;

    fn try_from(options: &'a ReadOptions) -> Result<Self, IntakeError> {
        let mut types: Vec<(&str, DeclaredType)> = Vec::new();
        for (column, name) in &options.types {
            if types.iter().any(|(earlier, _)| earlier == column) {
                return Err(IntakeError::Options(format!("--types: {} is given twice; keep one", quoted(column))));
            }
            types.push((column, DeclaredType::parse(name).ok_or_else(|| wrong("--types", name, DeclaredType::NAMES))?));
        }
        let date_format = |text| DateFormat::parse(text).ok_or_else(|| wrong("--date-format", text, DateFormat::FORMS));
        Ok(Self {
            text_columns: &options.text_columns,
            max_line_bytes: options.max_line_bytes.min(LINE_BYTES_CEILING),
            encoding: options.encoding.as_deref().map(encoding).transpose()?,
            delimiter: options.delimiter.map(delimiter).transpose()?,
            header_row: options.header_row,
            date_format: options.date_format.as_deref().map(date_format).transpose()?,
            decimal: options.decimal.map(decimal).transpose()?,
            types,
            sheet: options.sheet.as_deref(),
            all_text: options.all_text,
            one_pass: options.one_pass,
        })
    }
}

fn encoding(label: &str) -> Result<&'static Encoding, IntakeError> {
    let lower = label.to_ascii_lowercase();
    let usual = match lower.as_str() {
        "utf-8-sig" | "utf8-sig" => "utf-8",
        "utf16" => "utf-16",
        "latin-1" => "latin1",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" | "mac-roman" | "mac_roman" => "macintosh",
        other => other,
    };
    Encoding::for_label_no_replacement(usual.as_bytes()).ok_or_else(|| {
        wrong("--encoding", label, "a known encoding, such as utf-8, utf-16le, windows-1252 or shift_jis")
    })
}

fn delimiter(character: char) -> Result<u8, IntakeError> {
    let usable = character.is_ascii() && !character.is_ascii_alphanumeric() && !matches!(character, '"' | '\r' | '\n');
    let right = "an ASCII character other than a letter, a digit, a quote or a line end";
    usable.then_some(character as u8).ok_or_else(|| wrong("--delimiter", &character.to_string(), right))
}

fn decimal(character: char) -> Result<DecimalMark, IntakeError> {
    match character {
        '.' => Ok(DecimalMark::Point),
        ',' => Ok(DecimalMark::Comma),
        other => Err(wrong("--decimal", &other.to_string(), "a point or a comma")),
    }
}

fn wrong(flag: &str, given: &str, right: &str) -> IntakeError {
    IntakeError::Options(format!("{flag}: {} is not {right}", quoted(given)))
}
