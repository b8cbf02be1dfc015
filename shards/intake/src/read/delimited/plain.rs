//! The fast path of splitting: many rows at once, for as long as they are *plain*.
//!
//! A row is plain if it has no quote, ends in LF or CRLF, has exactly the header's number of cells, has no spaces around
//! any, and is not blank. Such a row has nothing to unquote, trim, note or refuse, so its cells are slices of the text.
//! The first row that is not plain is left for [`Row`](super::row::Row).

use super::row::RawCell;
use crate::read::column::{Cell, Origin};

const LANES: usize = 64;

/// The delimiter, number of cells and longest line that a row must match to be split on the fast path.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub delimiter: u8,
    pub width: usize,
    pub max_line_bytes: usize,
}

/// Consecutive rows that were split on the fast path, because they needed no unquoting or trimming.
pub(super) struct PlainRows<'a> {
    /// The line of the first row.
    pub first_line: u64,
    text: &'a str,
    /// Where each cell starts and ends, row after row.
    cells: &'a [[usize; 2]],
    width: usize,
}

impl<'a> PlainRows<'a> {
    pub fn new(first_line: u64, text: &'a str, cells: &'a [[usize; 2]], width: usize) -> Self {
        Self { first_line, text, cells, width }
    }

    pub fn len(&self) -> usize {
        self.cells.len() / self.width
    }

    pub fn text_bytes(&self) -> usize {
        self.text.len()
    }

    /// The text of each cell of each row.
    #[inline]
    pub fn rows(&self) -> impl Iterator<Item = impl Iterator<Item = &'a str> + Clone> {
        let text = self.text;
        self.cells.chunks_exact(self.width).map(move |row| row.iter().map(move |&[start, end]| &text[start..end]))
    }

    /// Returns the cell in column `position` of each row, or `None` where that cell is null.
    #[inline]
    pub fn column(&self, position: usize) -> impl Iterator<Item = Option<Cell<'a>>> {
        let text = self.text;
        self.cells.chunks_exact(self.width).map(move |row| {
            let [start, end] = row[position];
            (start < end).then(|| Cell { text: &text[start..end], origin: Origin::Written })
        })
    }
}

/// Splits up to `most_rows` rows from the start of `text`, and stores each cell's start and end offsets in `cells`.
/// Stops at the first row that needs the full parser, such as one with a quote or the wrong number of cells. Returns
/// the length in bytes of the rows that it split.
pub(super) fn split(text: &str, shape: Shape, most_rows: usize, cells: &mut Vec<[usize; 2]>) -> usize {
    cells.clear();
    let bytes = text.as_bytes();
    let most_cells = most_rows.saturating_mul(shape.width);
    // The complete rows so far account for the first `kept` entries of `cells` and the first `taken` bytes of `text`.
    // `start` is the offset at which the current cell starts.
    let mut kept = 0;
    let mut taken = 0;
    let mut start = 0;
    'text: for (offset, lanes) in (0..).step_by(LANES).zip(bytes.as_chunks().0) {
        let mut found = special_bytes(lanes, shape.delimiter);
        while found != 0 {
            let end = offset + found.trailing_zeros() as usize;
            found &= found - 1;
            // Skip the LF of a CRLF, which was consumed together with its CR.
            if end < start {
                continue;
            }
            if (RawCell { text: &text[start..end], quoted: false }).is_padded() {
                break 'text;
            }
            cells.push([start, end]);
            start = end + 1;
            if bytes[end] == shape.delimiter {
                continue;
            }
            match bytes[end..] {
                [b'\n', ..] => {}
                [b'\r', b'\n', ..] => start += 1,
                _ => break 'text,
            }
            let is_plain =
                cells.len() - kept == shape.width && (shape.width..=shape.max_line_bytes).contains(&(end - taken));
            if !is_plain || cells.len() > most_cells {
                break 'text;
            }
            (kept, taken) = (cells.len(), start);
        }
    }
    cells.truncate(kept);
    taken
}

/// Returns a mask with a bit set for each byte that is the delimiter, a quote, CR or LF.
#[inline]
fn special_bytes(lanes: &[u8; LANES], delimiter: u8) -> u64 {
    /// Multiplying a `u64` by this moves the low bit of each of its eight bytes into the product's top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;

    // These comparisons have no branch, so they are vectorised.
    let mut flags = [0; LANES];
    for (flag, &byte) in flags.iter_mut().zip(lanes) {
        *flag = u8::from((byte == delimiter) | (byte == b'\n') | (byte == b'\r') | (byte == b'"'));
    }
    let words = flags.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word).wrapping_mul(GATHER) >> 56);
    words.enumerate().fold(0, |special_bytes, (at, bits)| special_bytes | bits << (8 * at))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::read::delimited::row::Row;

    proptest! {
        #[test]
        fn the_rows_taken_are_the_first_plain_ones_and_split_as_one_row_does(
            lines in prop::collection::vec(("[aé]{0,3}(,[aé]{0,3}){2}", "([ \u{a0},\"\r]a?)?", 0..40_u8, "\r?\n"), 0..60),
            most_rows in 1..80_usize,
        ) {
            let flawed = |(line, flaw, roll, _): &(String, String, u8, String)| format!("{line}{}", if *roll == 0 { flaw } else { "" });
            let text: String = lines.iter().map(|line| flawed(line) + &line.3).collect::<String>() + &"x".repeat(LANES);
            let mut cells = Vec::new();
            let shape = Shape { delimiter: b',', width: 3, max_line_bytes: 16 };
            let taken = split(&text, shape, most_rows, &mut cells);

            let mut want = Vec::new();
            for line in text.lines().take(most_rows) {
                let mut row = Row::default();
                let is_split = !line.contains(['"', '\r']) && line.len() <= 16 && row.add_line(line, "", b',') == Ok(true);
                if !is_split || row.width() != 3 || row.is_blank() || row.cells().any(|cell| cell.is_padded()) {
                    break;
                }
                want.push(row.cells().map(|cell| cell.text.to_owned()).collect::<Vec<_>>());
            }
            let rows = PlainRows::new(1, &text[..taken], &cells, 3);
            prop_assert_eq!(rows.rows().map(Vec::from_iter).collect::<Vec<_>>(), want);
            prop_assert_eq!(text[..taken].lines().count(), rows.len());
        }
    }
}
