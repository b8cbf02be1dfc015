//! Limits the decompressed size of a workbook, before `calamine` loads any of it. The bytes are counted by
//! decompressing them, since the sizes that a zip states may be false.

use std::io::{BufReader, Read};

use zip::ZipArchive;

use crate::limits::{MAX_WORKBOOK_BYTES, MAX_WORKBOOK_SHARED_BYTES};
use crate::read::handle::Handle;
use crate::read::panics::Failure;

const BLOCK_BYTES: usize = 64 << 10;

/// Decompresses every entry of the workbook, and fails if a size limit is exceeded. `max_line_bytes` limits the size of
/// one cell, measured as the text between two XML tags of a sheet. That limit is checked only once for each
/// `BLOCK_BYTES` read, so it is approximate.
pub(super) fn check(file: &Handle, max_line_bytes: usize) -> Result<(), Failure> {
    let mut archive = ZipArchive::new(BufReader::new(file.clone()))?;
    let mut block = vec![0; BLOCK_BYTES];
    let mut total = 0;
    let mut shared = 0;
    for index in 0..archive.len() {
        let mut part = archive.by_index(index)?;
        let name = String::from_utf8_lossy(part.name_raw()).to_ascii_lowercase();
        let is_sheet = name.starts_with("xl/worksheets/") && name.ends_with(".xml");
        let mut since_tag = 0;
        while let count @ 1.. = part.read(&mut block)? {
            total += count as u64;
            shared += if is_sheet { 0 } else { count as u64 };
            since_tag = if block[..count].contains(&b'<') { 0 } else { since_tag + count };
            let limit = match () {
                _ if total > MAX_WORKBOOK_BYTES => format!("{MAX_WORKBOOK_BYTES} bytes"),
                _ if shared > MAX_WORKBOOK_SHARED_BYTES => {
                    format!("{MAX_WORKBOOK_SHARED_BYTES} bytes outside its sheets")
                }
                _ if is_sheet && since_tag > max_line_bytes => {
                    format!("{max_line_bytes} bytes in one cell (--max-line)")
                }
                _ => continue,
            };
            return Err(format!("it unpacks to more than the limit of {limit}; save the sheet as CSV").into());
        }
    }
    Ok(())
}
