//! Reads inside gzip and zip files. A text file is decompressed again for each pass, so its expanded form takes neither
//! memory nor disk.

use std::fmt::Display;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use flate2::CrcReader;
use flate2::read::{DeflateDecoder, MultiGzDecoder};
use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use super::notes::listing;
use super::panics;
use super::source::{SourceFile, Stream, extension};
use crate::IntakeError;
use crate::error::{printable, quoted};
use crate::read::handle::Handle;

pub(super) const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
pub(super) const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
const EMPTY_ZIP_MAGIC: &[u8] = b"PK\x05\x06";

/// How a source's bytes are stored in its file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    None,
    Gzip,
    Zip { start: u64, length: u64, deflated: bool, crc: u32 },
}

impl Compression {
    pub fn unpack(self, mut file: Handle) -> io::Result<Stream> {
        Ok(match self {
            Self::None => Box::new(file),
            Self::Gzip => Box::new(MultiGzDecoder::new(file)),
            // Decompress the entry directly. The `zip` crate's reader borrows its archive, so it could not be kept from
            // one chunk to the next.
            Self::Zip { start, length, deflated, crc } => {
                file.seek(SeekFrom::Start(start))?;
                let stored = file.take(length);
                let bytes: Stream = if deflated { Box::new(DeflateDecoder::new(stored)) } else { Box::new(stored) };
                Box::new(CrcChecked { bytes: CrcReader::new(bytes), crc })
            }
        })
    }
}

/// A reader that fails at the end if the bytes do not match the expected CRC.
struct CrcChecked {
    bytes: CrcReader<Stream>,
    crc: u32,
}

impl Read for CrcChecked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.bytes.read(buffer)? {
            0 if !buffer.is_empty() && self.bytes.crc().sum() != self.crc => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum does not match"))
            }
            count => Ok(count),
        }
    }
}

/// If `source` is a gzip or zip file, returns the file inside it; otherwise returns `source`. An xlsx workbook is a zip
/// too, but is left whole.
pub(super) fn look_inside(source: SourceFile) -> Result<SourceFile, IntakeError> {
    let magic = source.head(4)?;
    if magic.starts_with(GZIP_MAGIC) {
        let path = Path::new(&*source.name);
        let inner = if source.extension.starts_with("gz") { path.with_extension("") } else { path.to_owned() };
        return Ok(SourceFile { extension: extension(&inner), compression: Compression::Gzip, ..source });
    }
    if magic != ZIP_MAGIC && magic != EMPTY_ZIP_MAGIC {
        return Ok(source);
    }
    let source = source.on_disk()?;
    let file = source.file.clone();
    let found = panics::contain(|| Ok(contents(file)?)).map_err(|reason| damaged(&source.name, &reason))?;
    let unsupported = |what, advice| Err(IntakeError::Unsupported { place: source.name.to_string(), what, advice });
    match found {
        Contents::Workbook => Ok(source),
        Contents::One(name, compression) => {
            Ok(SourceFile { extension: extension(Path::new(&name)), compression, ..source })
        }
        Contents::OtherWorkbook => unsupported("an OpenDocument or xlsb workbook", "save it as xlsx or CSV"),
        Contents::Unsupported => {
            unsupported("a zip that is encrypted, or packed other than by deflate", "unpack it first")
        }
        Contents::Files(names) if names.is_empty() => {
            Err(IntakeError::malformed(&*source.name, "the zip archive holds no file"))
        }
        Contents::Files(names) => {
            let names = listing(names.iter().map(|name| quoted(name)));
            let problem = format!("the zip archive holds several files ({names}); unpack it, and name those to read");
            Err(IntakeError::malformed(&*source.name, problem))
        }
    }
}

enum Contents {
    Workbook,
    OtherWorkbook,
    One(String, Compression),
    Unsupported,
    Files(Vec<String>),
}

fn contents(file: Handle) -> Result<Contents, ZipError> {
    let mut archive = ZipArchive::new(BufReader::new(file))?;
    let names: Vec<_> = archive.file_names_raw().map(|name| String::from_utf8_lossy(name).replace('\\', "/")).collect();
    let has = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
    if has("xl/workbook.bin") || (has("mimetype") && has("content.xml")) {
        return Ok(Contents::OtherWorkbook);
    }
    if has("xl/workbook.xml") || has("[Content_Types].xml") {
        return Ok(Contents::Workbook);
    }
    let files: Vec<_> = names.iter().enumerate().filter(|(_, name)| !is_clutter(name)).collect();
    let &[(index, name)] = files.as_slice() else {
        return Ok(Contents::Files(files.into_iter().map(|(_, name)| name.clone()).collect()));
    };
    let entry = archive.by_index_raw(index)?;
    let deflated = entry.compression() == CompressionMethod::DEFLATE;
    if entry.encrypted() || !(deflated || entry.compression() == CompressionMethod::STORE) {
        return Ok(Contents::Unsupported);
    }
    let start = entry.data_start().ok_or(ZipError::FileNotFound)?;
    Ok(Contents::One(
        name.clone(),
        Compression::Zip { start, length: entry.compressed_size(), deflated, crc: entry.crc32() },
    ))
}

/// Whether a zip entry is a folder, or a metadata file that macOS or Windows added.
fn is_clutter(name: &str) -> bool {
    let last = name.rsplit('/').next().unwrap_or(name);
    name.starts_with("__MACOSX/") || last.starts_with("._") || matches!(last, "" | ".DS_Store" | "Thumbs.db")
}

pub(super) fn damaged(name: &str, reason: &impl Display) -> IntakeError {
    let reason = printable(&reason.to_string());
    IntakeError::malformed(name, format!("the archive is damaged or cut short ({reason}); fetch or write it again"))
}
