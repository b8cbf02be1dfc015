//! NumPy's archive of arrays: a zip file with one `.npy` member for each.

use std::io::{self, Cursor, Read, Seek, Write};

use arrow::datatypes::ToByteSlice;
use arrow::error::ArrowError;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, ZipArchive, ZipWriter};

use crate::{Arrays, OppsetError, Result};

const MAGIC: &[u8] = b"\x93NUMPY\x01\x00";

/// The alignment of each member and of the array in it, so that a loader can memory-map the array in place.
const ALIGNMENT: usize = 64;

/// A zip member of at least this many bytes is written as ZIP64. That is well below the 4 GiB at which ZIP64 is needed,
/// because Deflate may make a member a little larger.
const ZIP64_FROM: usize = 3 << 30;

const _: () = assert!(cfg!(target_endian = "little"), "arrays are written as they lie in memory");

fn header(dtype: &str, length: usize) -> Vec<u8> {
    let text = format!("{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({length},), }}");
    let room = (MAGIC.len() + 2 + text.len() + 1).next_multiple_of(ALIGNMENT) - MAGIC.len() - 2;
    [MAGIC, &(room as u16).to_le_bytes(), format!("{text:<0$}\n", room - 1).as_bytes()].concat()
}

/// The bytes of `index_arrays.npz`. They depend on the arrays alone.
pub fn write(arrays: &Arrays, compress: bool) -> Result<Vec<u8>> {
    fn longs<'a>(name: &'a str, array: &'a [i64]) -> (&'a str, Vec<u8>, &'a [u8]) {
        (name, header("<i8", array.len()), array.to_byte_slice())
    }
    fn ints<'a>(name: &'a str, array: &'a [i32]) -> (&'a str, Vec<u8>, &'a [u8]) {
        (name, header("<i4", array.len()), array.to_byte_slice())
    }
    let members = [
        longs("ds_row_offsets", &arrays.ds_row_offsets),
        longs("ds_order_offsets", &arrays.ds_order_offsets),
        longs("order_ids_flat", &arrays.order_ids_flat),
        ints("parent_local_idx_flat", &arrays.parent_local_idx_flat),
        ints("row_order_local_idx", &arrays.row_order_local_idx),
        longs("ht_offsets", &arrays.ht_offsets),
        longs("ht_keys_flat", &arrays.ht_keys_flat),
        ints("ht_vals_flat", &arrays.ht_vals_flat),
    ];
    let options = SimpleFileOptions::default().last_modified_time(DateTime::default());
    let options = match compress {
        true => options.compression_method(CompressionMethod::Deflated),
        false => options.compression_method(CompressionMethod::Stored).with_alignment(ALIGNMENT as u16),
    };
    let write = || -> io::Result<_> {
        let room = if compress { 0 } else { members.iter().map(|(.., data)| data.len() + 512).sum() };
        let mut archive = ZipWriter::new(Cursor::new(Vec::with_capacity(room)));
        for (name, header, data) in &members {
            archive.start_file(format!("{name}.npy"), options.large_file(data.len() >= ZIP64_FROM))?;
            archive.write_all(header)?;
            archive.write_all(data)?;
        }
        Ok(archive.finish()?.into_inner())
    };
    Ok(write().map_err(ArrowError::from)?)
}

/// Reads the array `order_ids_flat`, which must have `length` values. `source` names the archive in error messages.
pub fn read_order_ids(source: &str, archive: impl Read + Seek, length: u64) -> Result<Vec<i64>> {
    let read = || -> io::Result<_> {
        let mut archive = ZipArchive::new(archive)?;
        let mut member = archive.by_name("order_ids_flat.npy")?;
        let mut start = [0; MAGIC.len() + 2];
        member.read_exact(&mut start)?;
        let mut text = vec![0; u16::from_le_bytes([start[MAGIC.len()], start[MAGIC.len() + 1]]).into()];
        member.read_exact(&mut text)?;
        let text = String::from_utf8_lossy(&text);
        let mut data = Vec::new();
        // Ask for one byte too many, to reach the member's end, where `zip` verifies the checksum.
        member.take(length.saturating_mul(8).saturating_add(1)).read_to_end(&mut data)?;
        if !start.starts_with(MAGIC) || !text.contains("'<i8'") || data.len() as u64 != length.saturating_mul(8) {
            return Err(io::Error::other(format!(
                "its order_ids_flat is not the {length} int64 values that the batch has"
            )));
        }
        Ok(data.as_chunks().0.iter().map(|id| i64::from_le_bytes(*id)).collect())
    };
    read().map_err(|error| OppsetError::Input(format!("{source}: {error}")))
}
