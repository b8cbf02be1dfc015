//! Decodes a file's bytes, a block at a time. No byte is ever replaced or skipped.

use std::io::{BufRead, BufReader};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::source::{SourceFile, Stream};
use crate::IntakeError;
use crate::chunk::line_place;

const BLOCK_BYTES: usize = 64 << 10;

pub(super) struct Text {
    pub source: SourceFile,
    input: BufReader<Stream>,
    decoder: Decoder,
    state: State,
}

#[derive(PartialEq, Eq)]
enum State {
    Reading,
    /// A bad byte was found. The text before it is returned first, so that the caller can count lines up to the error.
    Broken,
    Done,
}

impl Text {
    pub fn open(source: &SourceFile, encoding: &'static Encoding) -> Result<Self, IntakeError> {
        let input = BufReader::with_capacity(BLOCK_BYTES, source.stream()?);
        Ok(Self {
            source: source.clone(),
            input,
            decoder: encoding.new_decoder_with_bom_removal(),
            state: State::Reading,
        })
    }

    /// Appends more text to `out`, and returns false at the end of the file. `line` is the line on which the text so
    /// far ends, for an error message.
    pub fn append_to(&mut self, out: &mut String, line: u64) -> Result<bool, IntakeError> {
        let before = out.len();
        while out.len() == before {
            match self.state {
                State::Reading => {}
                State::Broken => return Err(self.undecodable(line)),
                State::Done => return Ok(false),
            }
            let bytes = self.input.fill_buf().map_err(|error| self.source.failed(&error))?;
            let last = bytes.is_empty();
            out.reserve(BLOCK_BYTES);
            let (result, read) = self.decoder.decode_to_string_without_replacement(bytes, out, last);
            self.input.consume(read);
            match result {
                DecoderResult::Malformed(..) => self.state = State::Broken,
                DecoderResult::InputEmpty if last => self.state = State::Done,
                _ => {}
            }
        }
        Ok(true)
    }

    fn undecodable(&self, line: u64) -> IntakeError {
        let place = line_place(&self.source.name, line);
        let encoding = self.decoder.encoding();
        if encoding == UTF_8 {
            return IntakeError::NotUtf8 { place };
        }
        IntakeError::malformed(
            place,
            format!("the text is not valid {}; name its encoding with --encoding", encoding.name()),
        )
    }
}
