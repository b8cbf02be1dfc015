//! Checks the lengths in Arrow IPC, and counts its rows.
//!
//! The `arrow` crate allocates whatever a length in the file asks for, and a failed allocation aborts the process. So
//! the lengths are checked before the crate sees them.

use arrow::ipc::{root_as_footer, root_as_message};

use super::bounded::{BoundedFile, CUT_SHORT};
use crate::limits::{MAX_ARROW_BATCH_BYTES, MAX_ARROW_BATCH_VALUES};
use crate::read::format::ARROW_MESSAGE_MAGIC;
use crate::read::handle::Handle;
use crate::read::panics::Failure;

/// The end of an Arrow file: the footer's length, and then `ARROW1`.
const TRAILER_BYTES: u64 = 10;

pub(super) struct Extent {
    pub rows: u64,
    /// Whether the data ends with a footer or an end marker, which shows that no batch is missing.
    pub is_closed: bool,
}

pub(super) fn check_stream(file: &Handle) -> Result<Extent, Failure> {
    let bytes = BoundedFile::of(file)?;
    let mut position = 0;
    let mut rows = 0_u64;
    while position < bytes.size
        && let Some(message) = check_message(&bytes, position)?
    {
        (position, rows) = (message.end, rows.saturating_add(message.rows));
    }
    // Refuse any data after the end marker, such as a second stream. The `arrow` crate would stop at the marker, and
    // silently drop those rows.
    if bytes.size - position > 8 {
        return Err("more follows the end of the stream".into());
    }
    Ok(Extent { rows, is_closed: position < bytes.size })
}

pub(super) fn check_file(file: &Handle) -> Result<Extent, Failure> {
    let bytes = BoundedFile::of(file)?;
    let footer = bytes.footer(TRAILER_BYTES)?;
    let footer = root_as_footer(&footer).map_err(|_| "its footer is unreadable")?;
    let mut rows = 0_u64;
    for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
        let start = u64::try_from(block.offset())?;
        let message = check_message(&bytes, start)?.ok_or("its footer points at no message")?;
        let body = start + u64::try_from(block.metaDataLength())?;
        if body != message.body
            || body.checked_add(u64::try_from(block.bodyLength())?).is_none_or(|end| end > bytes.size)
        {
            return Err("its footer contradicts a message".into());
        }
        rows = rows.saturating_add(message.rows);
    }
    Ok(Extent { rows, is_closed: true })
}

struct Message {
    body: u64,
    end: u64,
    rows: u64,
}

/// Checks the message at `start`. Returns `None` for the end marker.
fn check_message(bytes: &BoundedFile, start: u64) -> Result<Option<Message>, Failure> {
    let start = if bytes.array::<4>(start)? == ARROW_MESSAGE_MAGIC { start + 4 } else { start };
    let length = u64::from(u32::from_le_bytes(bytes.array(start)?));
    if length == 0 {
        return Ok(None);
    }
    let metadata = bytes.read(start + 4, length)?;
    let message = root_as_message(&metadata).map_err(|_| "a message is unreadable")?;
    let body = start + 4 + length;
    let mut size = u64::try_from(message.bodyLength())?;
    let end = body.checked_add(size).filter(|&end| end <= bytes.size).ok_or(CUT_SHORT)?;

    let rows = message.header_as_record_batch().map_or(Ok(0), |batch| u64::try_from(batch.length()))?;
    let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let compressed = batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers());
    for buffer in compressed.into_iter().flatten().filter(|buffer| buffer.length() > 0) {
        let unpacked = i64::from_le_bytes(bytes.array(body.saturating_add(u64::try_from(buffer.offset())?))?);
        size = size.saturating_add(unpacked.max(0).unsigned_abs());
    }
    if size > MAX_ARROW_BATCH_BYTES {
        return Err(format!("a record batch is past the limit of {MAX_ARROW_BATCH_BYTES} bytes").into());
    }
    // Null columns and run-end encoded values take almost no space in the file, but take memory once they are decoded.
    let values = batch.and_then(|batch| batch.nodes()).into_iter().flatten().map(|node| node.length().unsigned_abs());
    if values.fold(0, u64::saturating_add).max(rows) > MAX_ARROW_BATCH_VALUES {
        return Err(format!("a record batch is past the limit of {MAX_ARROW_BATCH_VALUES} values").into());
    }
    Ok(Some(Message { body, end, rows }))
}
