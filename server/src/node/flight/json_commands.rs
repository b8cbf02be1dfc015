//! Backsight's own `DoPut` commands, which are JSON: uploads of job inputs, loads and imports.

use std::convert::identity;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use arrow::ipc::writer::StreamWriter;
use backsight_client::file_bytes;
use backsight_intake::{Chunk, Places};
use backsight_planner::Ingest;
use backsight_proto::flight::{Put, PutImport, PutLoad, Uploaded};
use backsight_proto::{ColumnMapping, LoadStart};
use backsight_store::Uncommitted;
use backsight_store::table::Mode;
use backsight_store::{ContentWriter, Landed, Logseq, Store};
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tonic::Status;

use super::Items;
use super::put::write_all;
use crate::error::status;
use crate::node::Node;
use crate::node::idempotency::{self, write_once};
use crate::node::load::Loading;
use crate::{Error, Result};

/// Runs a command, and returns the `app_metadata` of its result.
pub(super) async fn put(node: &Node, command: &[u8], batches: Items<RecordBatch>) -> Result<Vec<u8>, Status> {
    let result = match serde_json::from_slice(command).map_err(|error| Error::mistake("the command", error))? {
        Put::Upload { name, file } => json!(upload(node, &name, file, batches).await?),
        Put::Load(command) => {
            let store = node.store.keyed(idempotency::parse_key(command.key.as_deref())?);
            describe(
                write_once(&store, load(&store, counted(batches, command.rows), command).err_into(), identity).await?,
            )
        }
        Put::Import(command) => {
            let store = node.store.keyed(idempotency::parse_key(command.key.as_deref())?);
            describe(write_once(&store, import(&store, counted(batches, command.rows), command), identity).await?)
        }
    };
    Ok(result.to_string().into())
}

fn describe(Landed { logseq, commits, rows, parts }: Landed) -> Value {
    json!({"logseq": logseq.0, "commits": commits, "rows": rows, "parts": parts})
}

/// Passes the batches through, and ends with an error unless they held `expected` rows in all.
fn counted(batches: Items<RecordBatch>, expected: u64) -> Items<RecordBatch> {
    let next = move |(mut batches, rows): (Items<RecordBatch>, u64)| async move {
        match batches.try_next().await? {
            Some(batch) => Ok(Some((batch.clone(), (batches, rows + batch.num_rows() as u64)))),
            None if rows == expected => Ok(None),
            None => Err(Status::invalid_argument(format!("{rows} rows came of {expected}, so nothing was committed"))),
        }
    };
    stream::try_unfold((batches, 0), next).boxed()
}

async fn upload(node: &Node, name: &str, is_file: bool, batches: Items<RecordBatch>) -> Result<Uploaded> {
    let files = Uncommitted::new(&node.store);
    let mut writer = ContentWriter::new(&files);
    if is_file { write_bytes(&mut writer, batches).await } else { write_rows(&mut writer, batches).await }?;
    let content = writer.finish().await?;
    Ok(Uploaded { id: content.file_id(), bytes: content.bytes(), upload: files.keep_upload(name, content).await? })
}

async fn write_bytes(writer: &mut ContentWriter, mut batches: Items<RecordBatch>) -> Result<()> {
    while let Some(batch) = batches.try_next().await? {
        let pieces = match batch.columns() {
            [pieces]
                if matches!(pieces.data_type(), DataType::Binary | DataType::LargeBinary)
                    && pieces.null_count() == 0 =>
            {
                cast(pieces, &DataType::Binary)?
            }
            _ => return Err(Error::Mistake("a file comes as batches of one binary column, with no nulls".into())),
        };
        writer.write(file_bytes(pieces.as_binary())).await?;
    }
    Ok(())
}

/// Stores uploaded rows as an Arrow IPC file, so that every input of a job is a file.
async fn write_rows(writer: &mut ContentWriter, mut batches: Items<RecordBatch>) -> Result<()> {
    let first = batches.try_next().await?.ok_or_else(|| Error::Mistake("the upload has no columns".into()))?;
    // Drop the schema's metadata. pandas puts its version there, which must not change a job's id.
    let mut file = StreamWriter::try_new(Vec::new(), &Schema::new(first.schema_ref().fields().clone()))?;
    while let Some(batch) = batches.try_next().await? {
        if batch.schema_ref().fields() != first.schema_ref().fields() {
            return Err(Error::Mistake("the rows change their columns partway".into()));
        }
        file.write(&batch)?;
        writer.write(std::mem::take(file.get_mut()).into()).await?;
    }
    Ok(writer.write(file.into_inner()?.into()).await?)
}

async fn load(store: &Store, mut batches: Items<RecordBatch>, command: PutLoad) -> Result<Landed> {
    let PutLoad { message, commit_by, columns, default_type, cascade, .. } = command;
    let columns = columns.into_iter().map(|(target, source)| ColumnMapping { target, source }).collect();
    let start = LoadStart { message: message.unwrap_or_default(), commit_by, columns, default_type, cascade };
    let mut loading = Loading::new(store, start)?;
    let mut before = 0;
    while let Some(batch) = batches.try_next().await? {
        let places = Places::Rows { before };
        before += batch.num_rows() as u64;
        if batch.num_rows() > 0 {
            loading = loading.add(move || Ok(vec![Chunk { source: "the rows".into(), batch, places }])).await?;
        }
    }
    let loaded = loading.commit().await?;
    Ok(Landed { logseq: Logseq(loaded.logseq), commits: loaded.commits, rows: loaded.rows, parts: 0 })
}

async fn import(store: &Store, batches: Items<RecordBatch>, command: PutImport) -> Result<Landed, Status> {
    let mode = match command.mode.as_deref() {
        None | Some("create") => Mode::Create,
        Some("append") => Mode::Append,
        Some("replace") => Mode::Replace,
        Some(other) => {
            return Err(Status::invalid_argument(format!(
                "there is no mode `{other:.100}`; give create, append or replace"
            )));
        }
    };
    let message = command.message.unwrap_or_else(|| format!("Import {}", command.table));
    let done = write_all(Ingest::begin(store, &command.table, mode, &message).await.map_err(status)?, batches).await?;
    Ok(Landed { logseq: done.logseq, commits: 1, rows: done.rows, parts: done.parts })
}
