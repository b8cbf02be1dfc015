//! Splits a JSON array, or a sequence of objects, into its values, ignoring line breaks. Only brackets and strings are
//! tracked here: each value's syntax is checked later, when it is split into members.

use crate::IntakeError;
use crate::chunk::line_place;
use crate::read::text::Text;

/// What the splitter expects to read next, while it is between two JSON values.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    OpeningBracket,
    FirstElement,
    Element,
    CommaOrEnd,
    Nothing,
    /// The next object, in a file that is a sequence of objects with no array around them.
    Object,
}

pub(super) struct ValueSplitter {
    pub text: Text,
    pub value: String,
    /// The line on which `value` starts.
    pub line: u64,
    max_bytes: usize,
    block: String,
    position: usize,
    current_line: u64,
    previous: u8,
    next: Next,
}

impl ValueSplitter {
    pub fn new(text: Text, in_array: bool, max_bytes: usize) -> Self {
        Self {
            text,
            value: String::new(),
            line: 1,
            max_bytes,
            block: String::new(),
            position: 0,
            current_line: 1,
            previous: 0,
            next: if in_array { Next::OpeningBracket } else { Next::Object },
        }
    }

    /// Moves to the next value, if there is one.
    pub fn advance(&mut self) -> Result<bool, IntakeError> {
        while self.fill()? {
            let byte = self.block.as_bytes()[self.position];
            self.line = self.current_line;
            self.next = match (self.next, byte) {
                (next, b' ' | b'\t' | b'\r' | b'\n') => next,
                (Next::OpeningBracket, b'[') => Next::FirstElement,
                (Next::CommaOrEnd, b',') => Next::Element,
                (Next::FirstElement | Next::CommaOrEnd, b']') => Next::Nothing,
                (Next::FirstElement | Next::Element, b'{' | b'[') => {
                    self.next = Next::CommaOrEnd;
                    return self.read_value().map(|()| true);
                }
                (Next::Object, b'{') => return self.read_value().map(|()| true),
                (Next::CommaOrEnd, _) => return Err(self.refuse("invalid JSON: a comma or ] must follow an element")),
                (Next::Nothing, _) => return Err(self.refuse("invalid JSON: text follows the end of the array")),
                _ => return Err(self.refuse("a row should start here, and each must be a JSON object")),
            };
            self.pass(byte);
        }
        match self.next {
            Next::Nothing | Next::Object => Ok(false),
            _ => Err(self.refuse("invalid JSON: the array is never closed; is the file cut short?")),
        }
    }

    fn read_value(&mut self) -> Result<(), IntakeError> {
        self.value.clear();
        let mut depth = 0_usize;
        let mut in_string = false;
        let mut escaped = false;
        let mut closed = false;
        while !closed {
            if !self.fill()? {
                return Err(self.refuse("invalid JSON: the object is never closed; is the file cut short?"));
            }
            let start = self.position;
            while !closed && let Some(&byte) = self.block.as_bytes().get(self.position) {
                match byte {
                    _ if escaped => escaped = false,
                    b'\\' => escaped = in_string,
                    b'"' => in_string = !in_string,
                    b'{' | b'[' if !in_string => depth += 1,
                    b'}' | b']' if !in_string => (depth, closed) = (depth - 1, depth == 1),
                    _ => {}
                }
                self.pass(byte);
            }
            self.value.push_str(&self.block[start..self.position]);
            if self.value.len() > self.max_bytes {
                return Err(self.refuse(&format!(
                    "the object is longer than the limit of {} bytes; raise it with --max-line",
                    self.max_bytes
                )));
            }
        }
        Ok(())
    }

    #[inline]
    fn pass(&mut self, byte: u8) {
        self.current_line += u64::from(byte == b'\r' || (byte == b'\n' && self.previous != b'\r'));
        self.previous = byte;
        self.position += 1;
    }

    /// Reads another block if the current one is used up. Returns false at the end of the file.
    fn fill(&mut self) -> Result<bool, IntakeError> {
        if self.position < self.block.len() {
            return Ok(true);
        }
        self.block.clear();
        self.position = 0;
        self.text.append_to(&mut self.block, self.current_line)
    }

    fn refuse(&self, problem: &str) -> IntakeError {
        IntakeError::malformed(line_place(&self.text.source.name, self.line), problem)
    }
}
