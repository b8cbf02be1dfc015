//! Copies a job's outputs to a local folder. The files are downloaded to a staging folder, and are moved into place
//! only when all have arrived.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Component, Path, PathBuf};

use backsight_client::Client;
use backsight_proto::flight::{JobOutput, JobStatus};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tracing::Instrument;

use super::submit::CONCURRENT_TRANSFERS;
use crate::{Error, Result};

/// The outputs that each kind of job may leave out. `--overwrite` removes them, so that files left by an earlier job
/// are not mistaken for the new job's outputs.
const OPTIONAL: [(&str, &str); 3] = [("oppset", "batches"), ("net", "report.xlsx"), ("net", "report.html")];

pub(super) struct OutputFolder(PathBuf);

impl OutputFolder {
    /// Checks the folder before the job runs, so that an unusable folder does not waste a whole job.
    pub(super) fn new(path: PathBuf, overwrite: bool) -> Result<Self> {
        match fs::read_dir(&path).map(|mut entries| entries.next().is_some()) {
            Ok(true) if !overwrite => Err(Error::Mistake(format!(
                "{} is not empty; give --overwrite to replace the outputs in it",
                path.display()
            ))),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::mistake(format_args!("cannot write to {}", path.display()), error))
            }
            _ => Ok(Self(path)),
        }
    }

    /// Copies the job's outputs into the folder, and leaves the folder's other files alone.
    pub(super) async fn fill(&self, client: &Client, job: &JobStatus) -> Result<()> {
        let is_new = !self.0.exists();
        let filled = self.stage_and_move(client, job).await;
        if filled.is_err() && is_new {
            // Removal fails only if someone else has put a file in the folder, and that file must stay.
            let _ = fs::remove_dir(&self.0);
        }
        filled
    }

    async fn stage_and_move(&self, client: &Client, job: &JobStatus) -> Result<()> {
        let failed = |error| Error::fault(format_args!("write to {}", self.0.display()), error);
        let staging = fs::create_dir_all(&self.0)
            .and_then(|()| tempfile::Builder::new().prefix(".backsight-").tempdir_in(&self.0));
        let staging =
            staging.map_err(|error| Error::mistake(format_args!("cannot write to {}", self.0.display()), error))?;
        let new = staging.path().join("new");
        let old = staging.path().join("old");
        let copies = job.outputs.iter().map(|output| {
            tokio::spawn(copy(client.clone(), job.id.clone(), output.clone(), new.clone()).in_current_span())
        });
        let mut copies =
            stream::iter(copies.map(tokio_util::task::AbortOnDropHandle::new)).buffer_unordered(CONCURRENT_TRANSFERS);
        while let Some(copied) = copies.try_next().await? {
            copied?;
        }

        let made = job.outputs.iter().filter_map(|output| output.path.split('/').next());
        let optional = OPTIONAL.iter().filter(|(kind, _)| *kind == job.kind).map(|(_, entry)| *entry);
        let rename = |from: &Path, to: &Path, entry: &str| match fs::rename(from.join(entry), to.join(entry)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failed(error)),
            _ => Ok(()),
        };
        fs::create_dir(&old).map_err(failed)?;
        let entries = made.chain(optional).unique().collect_vec();
        entries.iter().try_for_each(|entry| rename(&self.0, &old, entry))?;
        entries.iter().try_for_each(|entry| rename(&new, &self.0, entry))
    }
}

async fn copy(client: Client, job: String, output: JobOutput, folder: PathBuf) -> Result<()> {
    // The path comes from a server, and must not lead out of the folder.
    if output.path.is_empty() || !Path::new(&output.path).components().all(|step| matches!(step, Component::Normal(_)))
    {
        return Err(Error::Fault(format!("the server names an output {:?}", output.path)));
    }
    let path = folder.join(&output.path);
    let failed = |error: io::Error| Error::fault(format_args!("write {}", output.path), error);
    let mut file =
        fs::create_dir_all(path.parent().unwrap_or(&folder)).and_then(|()| File::create_new(&path)).map_err(failed)?;
    let mut pieces = client.job_file(&job, &output.path).await?;
    let mut bytes = 0;
    while let Some(piece) = pieces.try_next().await? {
        bytes += piece.len() as u64;
        file.write_all(&piece).map_err(failed)?;
    }
    if bytes == output.bytes { Ok(()) } else { Err(failed(ErrorKind::UnexpectedEof.into())) }
}
