//! `backsight import`: reads the caller's files, and streams their rows and their bytes to a node.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use backsight_intake::{Chunk, IntakeError, Places, ReadOptions, TableReader, common_schema};
use backsight_proto::{ImportMode, ImportStart};
use clap::{Args, ValueEnum};
use indicatif::ProgressBar;
use tokio::sync::mpsc;

use super::reading::{self, ReadFlags};
use super::target::TargetFlags;
use super::{count, note};
use crate::Result;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mode {
    /// There must be no such table
    Create,
    /// The files must fit the table's columns, by name
    Append,
    /// Any such table ends, and earlier snapshots keep its rows
    Replace,
}

#[derive(Args)]
pub(super) struct Import {
    /// The table
    table: String,
    /// CSV, TSV, JSON, Parquet, Arrow or xlsx, also gzipped or zipped; - is standard input. All are one commit
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What to do about a table of that name
    #[arg(long, default_value = "create")]
    mode: Mode,
    /// Record each file's hash in the lineage, and keep no copy of the file for `get`
    #[arg(long)]
    hash_only: bool,
    /// A message for the log [default: Import TABLE]
    #[arg(short, long, value_name = "TEXT")]
    message: Option<String>,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    target: TargetFlags,
}

/// What the reading thread sends.
enum ReaderEvent {
    Rows(Chunk),
    /// Sent after a file's last row. It has the file's name, and the open file from which to send its bytes.
    File(String, File),
}

impl Import {
    pub(super) async fn run(self) -> Result<()> {
        let (existing, schema) = match self.mode {
            Mode::Append => {
                let connection = self.target.open().await?;
                let columns = connection.client.table_schema(&self.table).await?;
                (Some(connection), Some(columns))
            }
            Mode::Create | Mode::Replace => (None, None),
        };
        let progress = reading::progress();
        let bar = progress.clone();
        let options = self.reading.into();
        let (reading, mut reads) = reading::spawn(move |sender| read(&self.files, &options, schema, &bar, sender));

        // Start reading before connecting, so that an empty store is not created if the first read fails.
        let mut next = reads.recv().await.transpose()?;
        let connection = match existing {
            Some(connection) => connection,
            None => self.target.open_or_create().await?,
        };
        let mode = match self.mode {
            Mode::Create => ImportMode::Create,
            Mode::Append => ImportMode::Append,
            Mode::Replace => ImportMode::Replace,
        };
        let mut import = connection.client.import(ImportStart {
            message: self.message.unwrap_or_else(|| format!("Import {}", self.table)),
            table: self.table,
            mode: mode.into(),
            hash_only: self.hash_only,
        });
        while let Some(read) = next {
            match read {
                ReaderEvent::Rows(chunk) => reading::send(&mut import, chunk, &progress).await?,
                ReaderEvent::File(name, file) => import.content(&name, tokio::fs::File::from_std(file)).await?,
            }
            next = reads.recv().await.transpose()?;
        }
        // A panic in the reading thread closes the channel, which looks like the end of the files. So check for a panic
        // before committing.
        reading.await?;
        let imported = reading::commit(import, &progress).await?;
        note(format_args!("imported {}", count(imported.rows, "row")));
        connection.committed(imported.logseq).await
    }
}

fn read(
    files: &[PathBuf],
    options: &ReadOptions,
    mut schema: Option<SchemaRef>,
    progress: &ProgressBar,
    reads: &mpsc::Sender<Result<ReaderEvent, IntakeError>>,
) -> Result<(), IntakeError> {
    if schema.is_none() && files.len() > 1 {
        // Only regular files decide the common schema. A pipe can be read only once, so its rows must fit that schema.
        let schemas =
            files.iter().filter(|file| file.is_file()).map(|file| Ok(TableReader::open(file, options, None)?.schema()));
        schema = common_schema(&schemas.collect::<Result<Vec<_>, IntakeError>>()?);
    }
    let send = |read| reads.blocking_send(Ok(read)).is_ok();
    for file in files {
        let mut reader = TableReader::open(file, options, schema.as_ref())?;
        progress.suspend(|| reader.notes().iter().for_each(note));
        if !reader.schema().fields().is_empty() {
            // A new table takes its columns from the first batch. Send an empty batch, in case the file has no rows.
            let batch = RecordBatch::new_empty(Arc::clone(schema.get_or_insert_with(|| reader.schema())));
            send(ReaderEvent::Rows(Chunk {
                source: file.to_string_lossy().into(),
                batch,
                places: Places::Rows { before: 0 },
            }));
        }
        for chunk in &mut reader {
            if !send(ReaderEvent::Rows(chunk?)) {
                return Ok(());
            }
        }
        let name = file.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if !send(ReaderEvent::File(name, reader.into_file()?)) {
            break;
        }
    }
    Ok(())
}
