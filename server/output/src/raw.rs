//! Writes plain bytes, such as an artifact's content, to the same destinations as results.

use std::io::Write;
use std::path::Path;

use crate::OutputError;
use crate::sink::Sink;

/// Writes bytes to standard output or a file. Its methods block.
pub struct RawOutput(Sink);

impl RawOutput {
    /// Opens the file at `path`, or standard output. A regular file is not changed until [`finish`](Self::finish).
    pub fn open(path: Option<&Path>) -> Result<Self, OutputError> {
        Sink::open(path).map(Self)
    }

    /// Adds bytes. On a terminal they are written as text, with control characters other than line ends escaped.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), OutputError> {
        if !self.0.is_terminal() {
            return Ok(self.0.write_all(bytes)?);
        }
        let text = String::from_utf8_lossy(bytes);
        Ok(self.0.write_all(text.split('\n').map(crate::escape_controls).collect::<Vec<_>>().join("\n").as_bytes())?)
    }

    /// Puts the file in place.
    pub fn finish(mut self) -> Result<(), OutputError> {
        self.0.flush()?;
        Ok(self.0.commit()?)
    }
}
