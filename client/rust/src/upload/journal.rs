//! A copy of the messages that an upload has sent, so that a retry can replay them.

use std::io::{self, Read, Seek, SeekFrom, Write};

use backsight_proto::LoadRequest;
use backsight_proto::load_request::Step;
use bytes::Bytes;
use prost::Message;
use tempfile::SpooledTempFile;
use tokio::sync::mpsc;

use crate::ClientError;

/// Bytes that stay in memory before the journal moves to a temporary file.
const HELD_BYTES: usize = 16 << 20;

pub(super) struct Journal {
    /// `None` if retries are off, or if a write to the file failed, as on a full disk. The upload then cannot be
    /// retried.
    file: Option<SpooledTempFile>,
    sizes: Vec<usize>,
}

impl Journal {
    pub(super) fn new(is_wanted: bool) -> Self {
        Self { file: is_wanted.then(|| SpooledTempFile::new(HELD_BYTES)), sizes: Vec::new() }
    }

    pub(super) fn can_replay(&self) -> bool {
        self.file.is_some()
    }

    /// Sends every message recorded so far to `call`. Then records and forwards each new message from `fresh`, until
    /// that channel closes. The future may be dropped at any time, and the method called again for the next attempt.
    pub(super) async fn feed(
        &mut self,
        fresh: &mut mpsc::Receiver<Step>,
        call: mpsc::Sender<Step>,
    ) -> Result<(), ClientError> {
        let mut start = 0;
        for at in 0..self.sizes.len() {
            let step = self.read(start, self.sizes[at]).map_err(|cause| ClientError::Content {
                name: "the journal of the upload".into(),
                cause: cause.into(),
            })?;
            start += self.sizes[at] as u64;
            if call.send(step).await.is_err() {
                return Ok(());
            }
        }
        while let Some(step) = fresh.recv().await {
            if self.append(&step).is_err() {
                self.file = None;
            }
            if call.send(step).await.is_err() {
                break;
            }
        }
        Ok(())
    }

    fn append(&mut self, step: &Step) -> io::Result<()> {
        let Some(file) = &mut self.file else { return Ok(()) };
        let bytes = LoadRequest { step: Some(step.clone()) }.encode_to_vec();
        self.sizes.push(bytes.len());
        file.seek(SeekFrom::End(0)).and_then(|_| file.write_all(&bytes))
    }

    fn read(&mut self, start: u64, size: usize) -> io::Result<Step> {
        let file = self.file.as_mut().ok_or(io::ErrorKind::NotFound)?;
        let mut bytes = vec![0; size];
        file.seek(SeekFrom::Start(start)).and_then(|_| file.read_exact(&mut bytes))?;
        Ok(LoadRequest::decode(Bytes::from(bytes))?.step.ok_or(io::ErrorKind::InvalidData)?)
    }
}
