//! Detects a file's format from its first bytes, and from its extension where those are ambiguous.

use encoding_rs::Encoding;

use super::archive::{GZIP_MAGIC, ZIP_MAGIC};
use super::encoding;
use super::json::Framing;
use super::options::Settings;
use super::source::SourceFile;
use crate::{IntakeError, json};

const HEAD_BYTES: u64 = 64 << 10;
const PARQUET_MAGIC: &[u8] = b"PAR1";
pub(super) const ARROW_FILE_MAGIC: &[u8] = b"ARROW1\0\0";
pub(super) const ARROW_MESSAGE_MAGIC: &[u8] = b"\xff\xff\xff\xff";

const CONVERT: &str = "save it as CSV, JSON Lines, xlsx or Parquet";
const DECOMPRESS: &str = "decompress it first, or pipe the decompressed data to -";

/// Unsupported formats: the magic bytes, the format's name, and advice for the user.
const UNSUPPORTED: &[(&[u8], &str, &str)] = &[
    (GZIP_MAGIC, "an archive inside an archive", DECOMPRESS),
    (b"\x28\xb5\x2f\xfd", "zstd", DECOMPRESS),
    (b"\xfd7zXZ\0", "xz", DECOMPRESS),
    (b"BZh91AY&SY", "bzip2", DECOMPRESS),
    (b"7z\xbc\xaf\x27\x1c", "7z", DECOMPRESS),
    (b"\xd0\xcf\x11\xe0", "an xls or encrypted workbook", "save it as xlsx with no password, or as CSV"),
    (b"%PDF-", "PDF", CONVERT),
    (b"\xff\xfe\0\0", "UTF-32 text", "save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text", "save it as UTF-8"),
];

pub(super) enum Format {
    /// CSV or similar text. `stated` is true if a byte order mark or `--encoding` gave the encoding, and false if it
    /// was guessed from the first bytes.
    Delimited {
        encoding: &'static Encoding,
        stated: bool,
    },
    Json {
        encoding: &'static Encoding,
        framing: Framing,
    },
    Parquet,
    Arrow,
    Workbook,
}

impl Format {
    pub fn detect(source: &SourceFile, settings: &Settings) -> Result<Self, IntakeError> {
        let head = source.head(HEAD_BYTES)?;
        let unsupported = |what, advice| Err(IntakeError::Unsupported { place: source.name.to_string(), what, advice });

        // A CSV header could also start with `PAR1`, so treat the file as Parquet only if binary data follows.
        if head.starts_with(PARQUET_MAGIC) && (head.contains(&0) || head.get(4) == Some(&0x15)) {
            return Ok(Self::Parquet);
        }
        if head.starts_with(ARROW_FILE_MAGIC) || head.starts_with(ARROW_MESSAGE_MAGIC) {
            return Ok(Self::Arrow);
        }
        if head.starts_with(ZIP_MAGIC) {
            return Ok(Self::Workbook);
        }
        if let Some(&(_, what, advice)) = UNSUPPORTED.iter().find(|(magic, ..)| head.starts_with(magic)) {
            return unsupported(what, advice);
        }
        if head.get(257..).is_some_and(|rest| rest.starts_with(b"ustar")) && head.contains(&0) {
            return unsupported("a tar archive", "unpack it, and name the files to read");
        }

        let stated = encoding::stated(&head, settings.encoding);
        let encoding = stated.unwrap_or_else(|| encoding::unmarked(&head));
        let (text, _) = encoding.decode_with_bom_removal(&head);
        let text = text.trim_ascii_start();
        let first_line = text.split(['\n', '\r']).next().unwrap_or_default();
        let as_json = |framing| Ok(Self::Json { encoding, framing });
        let named_json = matches!(source.extension.as_str(), "jsonl" | "ndjson" | "json");
        // A CSV title or column name may also start with a bracket. So the text counts as JSON only if the file has a
        // JSON extension, or the bracket is followed by one of the characters in `then`.
        let opens = |bracket: char, then: &[char]| {
            text.strip_prefix(bracket).is_some_and(|rest| named_json || rest.trim_ascii_start().starts_with(then))
        };
        match source.extension.as_str() {
            "parquet" | "pq" => Err(IntakeError::malformed(
                &*source.name,
                "it is named as Parquet, but does not start as Parquet does; write it again, or correct its extension",
            )),
            _ if first_line.contains('\0') => {
                unsupported("binary data", "if it is text, name its encoding with --encoding")
            }
            _ if is_markup(first_line) => unsupported("HTML or XML", CONVERT),
            _ if opens('[', &['{', '[', ']']) => as_json(Framing::Array),
            _ if opens('{', &['"', '}']) => {
                let spans_lines =
                    first_line.len() < text.len() && json::members(first_line).is_err_and(|error| error.is_eof());
                as_json(if spans_lines { Framing::Objects } else { Framing::Lines })
            }
            _ if named_json => as_json(Framing::Lines),
            _ => Ok(Self::Delimited { encoding, stated: stated.is_some() }),
        }
    }
}

fn is_markup(line: &str) -> bool {
    let starts_with = |tag: &&str| line.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag));
    ["<?xml", "<!doctype", "<html", "<table"].iter().any(starts_with)
}
