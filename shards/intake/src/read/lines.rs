//! Text as numbered lines of bounded length. A line ends in LF, CRLF or CR.

use std::ops::Range;

use super::source::SourceFile;
use super::text::Text;
use crate::IntakeError;
use crate::chunk::line_place;

pub(super) struct Lines {
    pub max_bytes: usize,
    /// The number of the current line, counted from 1.
    pub number: u64,
    text: Text,
    buffer: String,
    /// The current line in the buffer, without its ending.
    line: Range<usize>,
    /// Where the next line starts.
    next: usize,
}

impl Lines {
    pub fn new(text: Text, max_bytes: usize) -> Self {
        Self { max_bytes, number: 0, text, buffer: String::new(), line: 0..0, next: 0 }
    }

    /// Moves to the next line, if there is one.
    pub fn advance(&mut self) -> Result<bool, IntakeError> {
        let (mut length, mut more) = (0, true);
        let ending = loop {
            length += until_line_end(&self.buffer.as_bytes()[self.next + length..]);
            if length > self.max_bytes {
                let problem =
                    format!("the line is longer than the limit of {} bytes; raise it with --max-line", self.max_bytes);
                return Err(IntakeError::malformed(line_place(&self.source().name, self.number + 1), problem));
            }
            let pending = match self.buffer.as_bytes()[self.next + length..] {
                [b'\r', b'\n', ..] => break 2,
                [b'\n', ..] | [b'\r', _, ..] => break 1,
                [] if !more && length == 0 => return Ok(false),
                ref rest if !more => break rest.len(),
                ref rest => rest.len() as u64,
            };
            self.buffer.drain(..self.next);
            (self.line, self.next) = (0..0, 0);
            more = self.text.append_to(&mut self.buffer, self.number + 1 + pending)?;
        };
        self.line = self.next..self.next + length;
        self.next = self.line.end + ending;
        self.number += 1;
        Ok(true)
    }

    /// Returns the current line's text and its line ending.
    pub fn current(&self) -> (&str, &str) {
        (&self.buffer[self.line.clone()], &self.buffer[self.line.end..self.next])
    }

    /// The buffered text that follows the current line.
    pub fn ahead(&self) -> &str {
        &self.buffer[self.next..]
    }

    /// Consumes `lines` whole lines, `bytes` long in total, from the text [ahead](Self::ahead), and returns them.
    pub fn pass(&mut self, lines: usize, bytes: usize) -> &str {
        self.number += lines as u64;
        self.next += bytes;
        self.line = self.next..self.next;
        &self.buffer[self.next - bytes..self.next]
    }

    pub fn source(&self) -> &SourceFile {
        &self.text.source
    }
}

#[inline]
fn until_line_end(bytes: &[u8]) -> usize {
    const LANES: usize = 16;
    let is_end = |byte: &u8| (*byte == b'\n') | (*byte == b'\r');
    // A fold has no early exit, unlike `any`, so the compiler can vectorise it.
    let is_clear = |lanes: &&[u8; LANES]| !lanes.iter().fold(false, |found, byte| found | is_end(byte));
    let clear = bytes.as_chunks().0.iter().take_while(is_clear).count() * LANES;
    bytes[clear..].iter().position(is_end).map_or(bytes.len(), |found| clear + found)
}
