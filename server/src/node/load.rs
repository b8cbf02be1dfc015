//! The server side of a load. The client streams Arrow rows, and the files to store as artifacts' contents. Nothing is
//! committed unless the stream ends with `finish`.

use std::collections::HashMap;

use backsight_intake::Chunk;
use backsight_intake::load::{self as intake, Interpreter, LoadOptions, LoadRow};
use backsight_proto::load_request::Step;
use backsight_proto::{LoadRequest, LoadResponse, LoadStart};
use backsight_store::{Content, ContentWriter, Identity, Load, Record, Store, StoreError, TypeRef, TypeTag};
use tonic::{Status, Streaming};

use super::untrusted;
use crate::error::status;
use crate::{Error, Result};

pub(super) async fn load(store: &Store, mut steps: Streaming<LoadRequest>) -> Result<LoadResponse, Status> {
    let mut next = async || {
        let step = steps.message().await?.and_then(|request| request.step);
        step.ok_or_else(|| Status::invalid_argument("the load ended without `finish`, so nothing was committed"))
    };
    let Step::Start(start) = next().await? else { return Err(Status::invalid_argument("a load begins with `start`")) };
    let mut loading = Loading::new(store, start)?;
    let mut open: Option<(String, ContentWriter)> = None;
    loop {
        match (next().await?, open.take()) {
            (Step::Content(piece), unfinished) if unfinished.as_ref().is_none_or(|(name, _)| *name == piece.name) => {
                let mut writer = unfinished.map_or_else(|| loading.load.content(), |(_, writer)| writer);
                writer.write(piece.data).await.map_err(status)?;
                match piece.last {
                    true => drop(loading.contents.insert(piece.name, writer.finish().await.map_err(status)?)),
                    false => open = Some((piece.name, writer)),
                }
            }
            (_, Some((name, _))) => return Err(status(Error::mistake(name, "the content lacks its last piece"))),
            (Step::Rows(rows), None) => loading = loading.add(|| untrusted::chunks(rows)).await?,
            (Step::Finish(_), None) => return Ok(loading.commit().await?),
            (Step::Start(_) | Step::Content(_), None) => {
                return Err(Status::invalid_argument("a load has one `start`"));
            }
        }
    }
}

/// A load in progress, from either gRPC or Flight.
pub(super) struct Loading {
    load: Load,
    interpreter: Interpreter,
    /// The contents received so far, by the name that rows give in `content_file`.
    contents: HashMap<String, Content>,
}

impl Loading {
    pub(super) fn new(store: &Store, start: LoadStart) -> Result<Self> {
        let columns = start.columns.into_iter().map(|mapping| (mapping.target, mapping.source)).collect();
        let interpreter =
            Interpreter::new(LoadOptions { commit_by: start.commit_by, columns, default_type: start.default_type })?;
        Ok(Self {
            load: store.committer().begin_load(&start.message, start.cascade)?,
            interpreter,
            contents: HashMap::new(),
        })
    }

    /// Decodes and adds rows on a blocking thread, so that the threads that serve I/O are not held up.
    pub(super) async fn add(mut self, decode: impl FnOnce() -> Result<Vec<Chunk>> + Send + 'static) -> Result<Self> {
        tokio::task::spawn_blocking(move || self.interpret(decode()?).map(|()| self)).await?
    }

    pub(super) async fn commit(self) -> Result<LoadResponse> {
        self.interpreter.finish()?;
        let loaded = self.load.commit().await?;
        Ok(LoadResponse { logseq: loaded.logseq.0, commits: loaded.commits, rows: loaded.rows })
    }

    fn interpret(&mut self, chunks: Vec<Chunk>) -> Result<()> {
        for chunk in chunks {
            self.interpreter.interpret(&chunk, |row| {
                push(&mut self.load, &self.contents, &row).map_err(|error| match error {
                    StoreError::Refused(problem) => Error::mistake(chunk.place(row.row), problem),
                    fault => fault.into(),
                })
            })?;
        }
        Ok(())
    }
}

#[inline]
fn push(load: &mut Load, contents: &HashMap<String, Content>, row: &LoadRow<'_>) -> Result<(), StoreError> {
    if row.starts_commit {
        load.end_commit();
    }
    let content =
        |name| contents.get(name).ok_or_else(|| StoreError::Refused(format!("the content `{name}` was not sent")));
    load.push(Record {
        identity: match row.identity {
            intake::Identity::Artifact { id } => Identity::Artifact { id },
            intake::Identity::Edge { from, to, role } => Identity::Edge { from, to, role },
        },
        type_ref: match row.type_ref {
            intake::TypeRef::Tag(tag) => TypeRef::Tag(TypeTag(tag)),
            intake::TypeRef::Name(name) => TypeRef::Name(name),
        },
        delete: row.delete,
        attrs: row.attrs,
        content: row.content_file.map(content).transpose()?,
    })
}
