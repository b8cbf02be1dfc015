//! Splits lines into the cells of a row, with the quoting of RFC 4180 and spaces allowed around quotes.
//!
//! The `csv` crate is not used because it accepts any input: one unclosed quote would swallow the rest of a file
//! unnoticed. This parser refuses such a file.

use crate::limits::MAX_COLUMNS;
use crate::read::spelling::trimmed;

const DOUBLE_QUOTES: &str = "put the whole cell in quotes, and double each quote inside it";

#[derive(Clone, Default)]
pub(super) struct Row {
    /// The line on which the row starts.
    pub line: u64,
    /// The text of the cells with their quotes removed, each followed by one separating byte. This layout lets a line
    /// that has no quotes be copied in unchanged.
    text: String,
    /// Where each cell ends, and whether it was in quotes.
    ends: Vec<(usize, bool)>,
    inside_quotes: bool,
}

#[derive(Clone, Copy)]
pub(super) struct RawCell<'a> {
    pub text: &'a str,
    pub quoted: bool,
}

impl RawCell<'_> {
    /// Whether the cell is unquoted and starts or ends with a space.
    #[inline]
    pub fn is_padded(&self) -> bool {
        !self.quoted && trimmed(self.text).len() < self.text.len()
    }

    #[inline]
    pub fn is_blank(&self) -> bool {
        trimmed(self.text).is_empty()
    }
}

impl Row {
    pub fn start(&mut self, line: u64) {
        (self.line, self.inside_quotes) = (line, false);
        self.text.clear();
        self.ends.clear();
    }

    /// Adds a line to the row, and says whether the row is complete.
    pub fn add_line(&mut self, mut rest: &str, ending: &str, delimiter: u8) -> Result<bool, String> {
        if self.ends.is_empty() && !self.inside_quotes && self.split_unquoted(rest, delimiter) {
            return Ok(true);
        }
        let padding = |text: &str| text.bytes().take_while(|&byte| byte == b' ' && byte != delimiter).count();
        loop {
            let quoted = self.inside_quotes;
            if quoted {
                let Some((text, after)) = rest.split_once('"') else {
                    self.text.push_str(rest);
                    self.text.push_str(ending);
                    return Ok(false);
                };
                self.text.push_str(text);
                if let Some(after) = after.strip_prefix('"') {
                    self.text.push('"');
                    rest = after;
                    continue;
                }
                (rest, self.inside_quotes) = (&after[padding(after)..], false);
            } else if let Some(after) = rest[padding(rest)..].strip_prefix('"') {
                (rest, self.inside_quotes) = (after, true);
                continue;
            } else {
                let (text, after) =
                    rest.split_at(rest.bytes().position(|byte| byte == delimiter).unwrap_or(rest.len()));
                self.text.push_str(text);
                rest = after;
            }

            let next = rest.bytes().next();
            if next.is_some_and(|byte| byte != delimiter) {
                return Err(self.problem(&format!("has text after its closing quote; {DOUBLE_QUOTES}")));
            }
            if self.ends.len() == MAX_COLUMNS {
                return Err(self.problem(&format!("is past the limit of {MAX_COLUMNS} columns")));
            }
            self.end_cell(quoted);
            if next.is_none() {
                return Ok(true);
            }
            rest = &rest[1..];
        }
    }

    /// Splits a line that has no quotes, eight bytes at a time. Returns false, with the row left empty, if the line has
    /// a quote or could have too many cells.
    ///
    /// `plain::split` cannot replace this, because it stops at rows that are padded or have an unusual number of cells.
    /// On such rows this is two to three times as fast as the loop in [`Self::add_line`].
    #[inline]
    fn split_unquoted(&mut self, line: &str, delimiter: u8) -> bool {
        if line.len() >= MAX_COLUMNS {
            return false;
        }
        self.text.push_str(line);
        // Pad the text so that it can be scanned in whole 8-byte words. All the padding is removed afterwards except
        // its first byte, which serves as the separating byte after the last cell.
        self.text.push_str("\n\n\n\n\n\n\n\n");
        let mut quotes = 0;
        for (start, word) in (0..).step_by(8).zip(self.text.as_bytes().as_chunks().0) {
            quotes |= matches(*word, b'"');
            let mut found = matches(*word, delimiter);
            while found != 0 {
                self.ends.push((start + found.trailing_zeros() as usize / 8, false));
                found &= found - 1;
            }
        }
        if quotes != 0 {
            self.start(self.line);
            return false;
        }
        self.text.truncate(line.len() + 1);
        self.ends.push((line.len(), false));
        true
    }

    fn end_cell(&mut self, quoted: bool) {
        self.ends.push((self.text.len(), quoted));
        self.text.push('\n');
    }

    pub fn unclosed(&self) -> String {
        self.problem(&format!("opens a quote that is never closed; {DOUBLE_QUOTES}"))
    }

    fn problem(&self, problem: &str) -> String {
        format!("cell {} {problem}", self.ends.len() + 1)
    }

    #[inline]
    pub fn cells(&self) -> impl Iterator<Item = RawCell<'_>> + Clone {
        self.ends.iter().scan(0, |start, &(end, quoted)| {
            Some(RawCell { text: &self.text[std::mem::replace(start, end + 1)..end], quoted })
        })
    }

    #[inline]
    pub fn cell(&self, position: usize) -> Option<RawCell<'_>> {
        let &(end, quoted) = self.ends.get(position)?;
        Some(RawCell {
            text: &self.text[position.checked_sub(1).map_or(0, |before| self.ends[before].0 + 1)..end],
            quoted,
        })
    }

    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// The number of cells, not counting blank ones at the end.
    pub fn used_width(&self) -> usize {
        self.cells().enumerate().filter(|(_, cell)| !cell.is_blank()).last().map_or(0, |(position, _)| position + 1)
    }

    /// Whether any cell after the first `width` is not blank.
    pub fn overflows(&self, width: usize) -> bool {
        self.width() > width && self.used_width() > width
    }

    /// Adds empty cells up to `width`.
    pub fn pad(&mut self, width: usize) {
        (self.ends.len()..width).for_each(|_| self.end_cell(false));
    }

    #[inline]
    pub fn is_blank(&self) -> bool {
        self.cells().all(|cell| cell.is_blank())
    }

    /// The bytes of the cells, without separators.
    pub fn text_bytes(&self) -> usize {
        self.text.len() - self.ends.len()
    }
}

/// Returns a word with the top bit set in each byte that equals `wanted`.
#[inline]
fn matches(word: [u8; 8], wanted: u8) -> u64 {
    const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
    let others = u64::from_le_bytes(word) ^ u64::from_ne_bytes([wanted; 8]);
    !(((others & LOW_BITS) + LOW_BITS) | others | LOW_BITS)
}
