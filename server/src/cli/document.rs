//! Reads small input files whole, up to a limit on their size: a plan, a script, a receipt, a certificate.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indicatif::BinaryBytes;

/// The bytes of a file, or of standard input for `-`.
pub(super) fn read(path: &Path, most: usize) -> Result<Vec<u8>, String> {
    let source: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(|error| error.to_string())?)
    };
    let mut bytes = Vec::new();
    source.take(most as u64 + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() > most {
        return Err(format!("it may have at most {:.0}", BinaryBytes(most as u64)));
    }
    Ok(bytes)
}

pub(super) fn is_utf16(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
}

/// Decodes UTF-8, or the UTF-16 that PowerShell writes, and drops any byte order mark.
pub(super) fn text(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let text: Result<String, _> = char::decode_utf16(rest.as_chunks().0.iter().copied().map(unit)).collect();
        text.map_err(|error| format!("it is not UTF-16: {error}"))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        plain => match str::from_utf8(plain) {
            Ok(text) => Ok(text.trim_start_matches('\u{feff}').to_owned()),
            Err(error) => {
                let line = plain[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
                Err(format!("line {line} is not UTF-8; save the file as UTF-8"))
            }
        },
    }
}

pub(super) fn read_text(path: &Path, most: usize) -> Result<String, String> {
    text(&read(path, most)?)
}
