//! Splits lines into the cells of a row, with the quoting of RFC 4180 and spaces allowed around quotes.
//!
//! The `csv` crate accepts any input, so one unclosed quote would swallow the rest of a file unnoticed. This refuses it.

use crate::limits::MAX_COLUMNS;

const DOUBLE_QUOTES: &str = "put the whole cell in quotes, and double each quote inside it";

#[derive(Clone, Default)]
pub(super) struct Row {
    /// The line on which it starts.
    pub line: u64,
    /// The cells, unquoted and end to end.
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
    /// Whether it has spaces at an end, outside any quotes.
    #[inline]
    pub fn is_padded(&self) -> bool {
        !self.quoted && (self.text.starts_with(char::is_whitespace) || self.text.ends_with(char::is_whitespace))
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim_start().is_empty()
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
            self.ends.push((self.text.len(), quoted));
            if next.is_none() {
                return Ok(true);
            }
            rest = &rest[1..];
        }
    }

    pub fn unclosed(&self) -> String {
        self.problem(&format!("opens a quote that is never closed; {DOUBLE_QUOTES}"))
    }

    fn problem(&self, problem: &str) -> String {
        format!("cell {} {problem}", self.ends.len() + 1)
    }

    #[inline]
    pub fn cells(&self) -> impl Iterator<Item = RawCell<'_>> {
        self.ends.iter().scan(0, |start, &(end, quoted)| {
            Some(RawCell { text: &self.text[std::mem::replace(start, end)..end], quoted })
        })
    }

    #[inline]
    pub fn cell(&self, position: usize) -> Option<RawCell<'_>> {
        let &(end, quoted) = self.ends.get(position)?;
        Some(RawCell { text: &self.text[position.checked_sub(1).map_or(0, |before| self.ends[before].0)..end], quoted })
    }

    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// The width without the blank cells at its end.
    pub fn reach(&self) -> usize {
        self.cells().enumerate().filter(|(_, cell)| !cell.is_blank()).last().map_or(0, |(position, _)| position + 1)
    }

    /// Whether it holds anything beyond `width` cells.
    pub fn overflows(&self, width: usize) -> bool {
        self.width() > width && self.reach() > width
    }

    /// Adds empty cells up to `width`.
    pub fn pad(&mut self, width: usize) {
        self.ends.resize(self.ends.len().max(width), (self.text.len(), false));
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim_start().is_empty()
    }

    pub fn text_bytes(&self) -> usize {
        self.text.len()
    }
}
