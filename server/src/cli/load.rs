//! `backsight load`: reads the caller's files, and streams their rows and contents to a node.

use std::collections::HashMap;
use std::path::PathBuf;

use backsight_intake::load::{Interpreter, LoadOptions, content_files};
use backsight_intake::{Chunk, IntakeError, ReadOptions, Reader};
use backsight_proto::{ColumnMapping, LoadStart};
use clap::Args;
use indicatif::ProgressBar;
use tokio::sync::mpsc;

use super::reading::{self, ReadFlags};
use super::target::TargetFlags;
use super::{events, note, values};
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct Load {
    /// CSV, TSV, JSON, Parquet, Arrow or xlsx, also gzipped or zipped; - is standard input. All are one commit
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The files hold OpenLineage events as JSON: one, an array, or one a line
    #[arg(long, conflicts_with_all = ["commit_by", "columns", "default_type", "cascade", "ReadFlags"])]
    openlineage: bool,
    /// Make one commit of each run of rows with the same value in this column
    #[arg(long, value_name = "COLUMN")]
    commit_by: Option<String>,
    /// Read load columns from columns with other names, like from=src,to=dst
    #[arg(long, value_name = "A=B,…", value_delimiter = ',', value_parser = values::mapping)]
    columns: Vec<(String, String)>,
    /// The type of rows that have none: a number or a name [default: 0]
    #[arg(long = "type", value_name = "TYPE")]
    default_type: Option<String>,
    /// Deleting an artifact also deletes the edges at it
    #[arg(long)]
    cascade: bool,
    /// A message for the log
    #[arg(short, long, value_name = "TEXT")]
    message: Option<String>,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    target: TargetFlags,
}

/// A chunk of rows, and the name and path of each file that those rows give as an artifact's content.
type ChunkWithContents = (Chunk, Vec<(String, PathBuf)>);

impl Load {
    pub(super) async fn run(self) -> Result<()> {
        if self.openlineage {
            return events::load(self.files, &self.message.unwrap_or_default(), &self.target).await;
        }
        let options = LoadOptions { commit_by: self.commit_by, columns: self.columns, default_type: self.default_type };
        // The node checks the options too. Checking here keeps bad options from creating an empty store.
        Interpreter::new(options.clone())?;
        let start = LoadStart {
            message: self.message.unwrap_or_default(),
            commit_by: options.commit_by.clone(),
            columns: options.columns.iter().cloned().map(|(target, source)| ColumnMapping { target, source }).collect(),
            default_type: options.default_type.clone(),
            cascade: self.cascade,
        };
        let progress = reading::progress();
        let bar = progress.clone();
        let how = ReadOptions { text_columns: options.text_columns(), ..self.reading.into() };
        let (reading, mut chunks) = reading::spawn(move |sender| read(&self.files, &options, &how, &bar, sender));

        let mut next = chunks.recv().await.transpose()?;
        let connection = self.target.open_or_create().await?;
        let mut load = connection.client.load(start);
        let mut sent = HashMap::new();
        while let Some((chunk, contents)) = next {
            // Input files in different folders may use the same name for different content files. So send a content
            // again whenever its name refers to a different path than last time.
            for (name, path) in contents
                .into_iter()
                .filter(|(name, path)| sent.insert(name.clone(), path.clone()).as_ref() != Some(path))
            {
                let file = tokio::fs::File::open(&path).await.map_err(|error| Error::mistake(path.display(), error))?;
                load.content(&name, file).await?;
            }
            reading::send(&mut load, chunk, &progress).await?;
            next = chunks.recv().await.transpose()?;
        }
        // A panic in the reading thread closes the channel, which looks like the end of the files. So check for a panic
        // before committing.
        reading.await?;

        let loaded = reading::commit(load, &progress).await?;
        if loaded.commits == 0 {
            note("there are no rows, so nothing was committed");
        }
        connection.committed(loaded.logseq).await
    }
}

fn read(
    files: &[PathBuf],
    options: &LoadOptions,
    how: &ReadOptions,
    progress: &ProgressBar,
    chunks: &mpsc::Sender<Result<ChunkWithContents, IntakeError>>,
) -> Result<(), IntakeError> {
    for file in files {
        let mut reader = Reader::open(file, how)?;
        progress.suspend(|| reader.notes().iter().for_each(note));
        for chunk in &mut reader {
            let chunk = chunk?;
            let contents = content_files(&chunk, options, file)?;
            if chunks.blocking_send(Ok((chunk, contents))).is_err() {
                return Ok(());
            }
        }
    }
    Ok(())
}
