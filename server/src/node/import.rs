//! The server side of an import. The client streams each file's rows and then its bytes. Nothing is committed unless
//! the stream ends with `finish`.

use backsight_planner::Ingest;
use backsight_proto::import_request::Step;
use backsight_proto::{ImportMode, ImportRequest, ImportResponse, LoadContent};
use backsight_store::table::{Mode, PartSource};
use backsight_store::{ContentWriter, Store};
use serde_json::json;
use sha2::{Digest, Sha256};
use tonic::{Status, Streaming};

use super::untrusted;
use crate::error::status;
use crate::{Error, Result};

/// A file's name is truncated to this many bytes in the artifact that records the file.
const NAME_BYTES: usize = 1024;

pub(super) async fn import(store: &Store, mut steps: Streaming<ImportRequest>) -> Result<ImportResponse, Status> {
    let Step::Start(start) = next(&mut steps).await? else {
        return Err(Status::invalid_argument("an import begins with `start`"));
    };
    let mode = match ImportMode::try_from(start.mode) {
        Ok(ImportMode::Unspecified | ImportMode::Create) => Mode::Create,
        Ok(ImportMode::Append) => Mode::Append,
        Ok(ImportMode::Replace) => Mode::Replace,
        Err(_) => return Err(Status::invalid_argument(format!("there is no import mode {}", start.mode))),
    };
    let mut ingest = Ingest::begin(store, &start.table, mode, &start.message).await.map_err(status)?;
    receive(&mut ingest, steps, !start.hash_only).await?;
    let done = ingest.commit().await.map_err(status)?;
    Ok(ImportResponse { logseq: done.logseq.0, rows: done.rows, parts: done.parts })
}

async fn next(steps: &mut Streaming<ImportRequest>) -> Result<Step, Status> {
    let step = steps.message().await?.and_then(|request| request.step);
    step.ok_or_else(|| Status::invalid_argument("the import ended without `finish`, so nothing was committed"))
}

/// Passes the rows and file contents in the client's messages (`steps`) to `ingest`, until the `finish` message. If
/// `keeps_files` is false, the contents are hashed but not stored.
async fn receive(ingest: &mut Ingest, mut steps: Streaming<ImportRequest>, keeps_files: bool) -> Result<(), Status> {
    let mut open: Option<IncomingFile> = None;
    loop {
        match (next(&mut steps).await?, open.take()) {
            (Step::Content(piece), unfinished) if unfinished.as_ref().is_none_or(|file| file.name == piece.name) => {
                let mut file =
                    unfinished.unwrap_or_else(|| IncomingFile::new(&piece.name, keeps_files.then(|| ingest.content())));
                file.write(&piece).await?;
                match piece.last {
                    true => ingest.end_source(file.finish().await?).await.map_err(status)?,
                    false => open = Some(file),
                }
            }
            (_, Some(file)) => return Err(status(Error::mistake(file.name, "the content lacks its last piece"))),
            (Step::Rows(rows), None) => {
                for chunk in untrusted::chunks(rows)? {
                    ingest.write(&chunk.batch, &chunk.source, |row| chunk.place(row)).await.map_err(status)?;
                }
            }
            (Step::Finish(_), None) => return Ok(()),
            (Step::Start(_) | Step::Content(_), None) => {
                return Err(Status::invalid_argument("an import has one `start`"));
            }
        }
    }
}

/// A file that a client is sending. The node computes the hash itself, so that no client can give a file a false id.
struct IncomingFile {
    name: String,
    bytes: u64,
    sink: Sink,
}

/// Where the bytes of an incoming file go.
enum Sink {
    /// Into the store, whose writer also hashes them.
    Copy(Box<ContentWriter>),
    HashOnly(Sha256),
}

impl IncomingFile {
    fn new(name: &str, copy: Option<ContentWriter>) -> Self {
        let sink = copy.map_or_else(|| Sink::HashOnly(Sha256::new()), |copy| Sink::Copy(Box::new(copy)));
        Self { name: name.to_owned(), bytes: 0, sink }
    }

    async fn write(&mut self, piece: &LoadContent) -> Result<()> {
        self.bytes += piece.data.len() as u64;
        match &mut self.sink {
            Sink::Copy(copy) => copy.write(piece.data.clone()).await?,
            Sink::HashOnly(hasher) => hasher.update(&piece.data),
        }
        Ok(())
    }

    async fn finish(self) -> Result<PartSource> {
        let (id, content) = match self.sink {
            Sink::Copy(copy) => {
                let content = copy.finish().await?;
                (content.file_id(), Some(content))
            }
            Sink::HashOnly(hasher) => (format!("sha256:{}", hex::encode(hasher.finalize())), None),
        };
        Ok(PartSource {
            id,
            of_type: "file",
            attrs: json!({"bytes": self.bytes, "name": self.name[..self.name.floor_char_boundary(NAME_BYTES)]})
                .to_string(),
            content,
            edge: "packed_into",
            ..PartSource::default()
        })
    }
}
