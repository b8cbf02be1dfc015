//! The output formats, and how one is chosen from `--format` and the file's name.

use std::fmt;
use std::io::IsTerminal;
use std::path::Path;
use std::str::FromStr;

use crate::OutputError;

/// Extensions of formats that Backsight cannot write. They are refused, because other programs could not open a CSV
/// file that had such an extension.
const UNSUPPORTED_EXTENSIONS: &str =
    "avro bz2 db dot duckdb gz html jpg ods orc pdf png sqlite svg tsv xls xlsx xml xz zip zst";

/// How a result is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Aligned columns, for people.
    Table,
    /// Comma-separated values under a header, quoted as in RFC 4180.
    Csv,
    /// One JSON object a line.
    Jsonl,
    /// A Parquet file.
    Parquet,
    /// Arrow IPC.
    Arrow,
}

impl Format {
    /// Every format.
    pub const ALL: [Self; 5] = [Self::Table, Self::Csv, Self::Jsonl, Self::Parquet, Self::Arrow];

    /// Returns `explicit` if it is given. Otherwise a file gets the format that its extension names, or CSV by default.
    /// Standard output gets a table if it is a terminal, and CSV if not.
    pub fn choose(explicit: Option<Self>, path: Option<&Path>) -> Result<Self, OutputError> {
        Ok(match (explicit, path) {
            (Some(format), _) => format,
            (None, Some(path)) => Self::of_extension(path)?.unwrap_or(Self::Csv),
            (None, None) if std::io::stdout().is_terminal() => Self::Table,
            (None, None) => Self::Csv,
        })
    }

    /// The name that `--format` takes.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Csv => "csv",
            Self::Jsonl => "jsonl",
            Self::Parquet => "parquet",
            Self::Arrow => "arrow",
        }
    }

    pub(crate) fn is_binary(self) -> bool {
        matches!(self, Self::Parquet | Self::Arrow)
    }

    /// The format that a path's extension names, or `None` for an unknown extension. An extension of an unsupported
    /// format is an error.
    pub fn of_extension(path: &Path) -> Result<Option<Self>, OutputError> {
        Ok(match extension(path).as_str() {
            "csv" => Some(Self::Csv),
            "jsonl" | "ndjson" | "json" => Some(Self::Jsonl),
            "parquet" | "pq" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            other if UNSUPPORTED_EXTENSIONS.split(' ').any(|known| known == other) => {
                return Err(OutputError::UnsupportedFormat(other.to_owned()));
            }
            _ => None,
        })
    }
}

/// Whether Arrow is written to this path in the IPC file format, which has a footer, rather than as a stream.
pub(crate) fn is_arrow_file(path: &Path) -> bool {
    matches!(extension(path).as_str(), "arrow" | "feather" | "ipc")
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Format {
    type Err = OutputError;

    fn from_str(name: &str) -> Result<Self, OutputError> {
        let found = Self::ALL.into_iter().find(|format| format.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| OutputError::UnknownFormat(name.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_parses_from_its_name() {
        for format in Format::ALL {
            assert_eq!(format.to_string().parse::<Format>().unwrap(), format);
        }
        assert!("xml".parse::<Format>().unwrap_err().is_input());
    }

    #[test]
    fn explicit_format_beats_extension_and_other_files_get_csv() {
        let choose = |explicit, path| Format::choose(explicit, Some(Path::new(path))).unwrap();
        assert_eq!(choose(Some(Format::Jsonl), "a.parquet"), Format::Jsonl);
        assert_eq!(choose(None, "a.PARQUET"), Format::Parquet);
        assert_eq!(choose(None, "a.out"), Format::Csv);
        assert_eq!(choose(Some(Format::Csv), "a.xlsx"), Format::Csv);
        assert!(Format::choose(None, Some(Path::new("a.XLSX"))).unwrap_err().is_input());
    }
}
