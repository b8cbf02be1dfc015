//! The node's half of an import: the rows and the bytes of each file, which commit only if they end with `finish`.

use backsight_planner::Ingest;
use backsight_proto::import_request::Step;
use backsight_proto::{ImportMode, ImportRequest, ImportResponse, LoadContent};
use backsight_store::table::{Mode, Source};
use backsight_store::{ContentWriter, Store};
use serde_json::json;
use sha2::{Digest, Sha256};
use tonic::{Status, Streaming};

use super::rows;
use crate::error::status;
use crate::{Error, Result};

/// Bytes of a file's name that its artifact keeps.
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

/// Takes everything up to `finish`.
async fn receive(ingest: &mut Ingest, mut steps: Streaming<ImportRequest>, keeps_files: bool) -> Result<(), Status> {
    let mut open: Option<File> = None;
    loop {
        match (next(&mut steps).await?, open.take()) {
            (Step::Content(piece), unfinished) if unfinished.as_ref().is_none_or(|file| file.name == piece.name) => {
                let mut file =
                    unfinished.unwrap_or_else(|| File::new(&piece.name, keeps_files.then(|| ingest.content())));
                file.write(&piece).await?;
                match piece.last {
                    true => ingest.end_source(file.finish().await?).await.map_err(status)?,
                    false => open = Some(file),
                }
            }
            (_, Some(file)) => return Err(status(Error::mistake(file.name, "the content lacks its last piece"))),
            (Step::Rows(rows), None) => {
                for chunk in rows::chunks(rows)? {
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

/// A file on its way in. The node hashes it, so that its id is true whatever the client is.
struct File {
    name: String,
    bytes: u64,
    hasher: Sha256,
    copy: Option<ContentWriter>,
}

impl File {
    fn new(name: &str, copy: Option<ContentWriter>) -> Self {
        Self { name: name.to_owned(), bytes: 0, hasher: Sha256::new(), copy }
    }

    async fn write(&mut self, piece: &LoadContent) -> Result<()> {
        self.bytes += piece.data.len() as u64;
        self.hasher.update(&piece.data);
        if let Some(copy) = &mut self.copy {
            copy.write(piece.data.clone()).await?;
        }
        Ok(())
    }

    async fn finish(self) -> Result<Source> {
        let content = match self.copy {
            Some(copy) => Some(copy.finish().await?),
            None => None,
        };
        Ok(Source {
            id: format!("sha256:{}", hex::encode(self.hasher.finalize())),
            of_type: "file",
            attrs: json!({"bytes": self.bytes, "name": self.name[..self.name.floor_char_boundary(NAME_BYTES)]})
                .to_string(),
            content,
            edge: "packed_into",
            ..Source::default()
        })
    }
}
