//! The commands that run jobs (`net` and `oppset`), and `backsight jobs`, which lists, shows, fetches and cancels jobs.

mod folder;
mod net;
mod oppset;
mod reassemble;
mod submit;

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray};
use backsight_planner::columns::batch;
use backsight_proto::flight::{JobState, JobStatus};
use clap::{Args, Subcommand};
use folder::OutputFolder;
pub(super) use net::Net;
pub(super) use oppset::Oppset;

use super::query_flags::OutputFlags;
use super::target::TargetFlags;
use super::{count, note, say};
use crate::{Error, Result};

#[derive(Subcommand)]
pub(super) enum Jobs {
    /// List the committed jobs, oldest first, and then those that run or have lately failed
    List {
        #[command(flatten)]
        output: OutputFlags,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// Print a job's status as JSON
    Show(OneJob),
    /// Copy a job's outputs to a folder
    Fetch {
        /// The folder
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Replace the outputs in a folder that is not empty
        #[arg(long)]
        overwrite: bool,
        #[command(flatten)]
        job: OneJob,
    },
    /// Stop a running job. It commits nothing
    Cancel(OneJob),
}

#[derive(Args)]
pub(super) struct OneJob {
    /// The job's id, or the start of it
    id: String,
    #[command(flatten)]
    target: TargetFlags,
}

impl Jobs {
    pub(super) async fn run(self) -> Result<()> {
        match self {
            Self::List { output, target } => {
                let jobs = target.open().await?.client.jobs().await?;
                let texts = |text: fn(&JobStatus) -> Option<String>| {
                    Arc::new(jobs.iter().map(text).collect::<StringArray>()) as ArrayRef
                };
                output.write(&batch([
                    ("job_id", texts(|job| Some(job.id.clone()))),
                    ("kind", texts(|job| Some(job.kind.clone()))),
                    ("state", texts(|job| Some(job.state.name().to_owned()))),
                    (
                        "logseq",
                        Arc::new(jobs.iter().map(|job| job.logseq.map(u64::cast_signed)).collect::<Int64Array>()),
                    ),
                    ("detail", texts(detail)),
                ])?)
            }
            Self::Show(OneJob { id, target }) => {
                say(format_args!("{:#}", serde_json::json!(target.open().await?.client.job(&id).await?)))
            }
            Self::Fetch { out, overwrite, job: OneJob { id, target } } => {
                let folder = OutputFolder::new(out, overwrite)?;
                let client = target.open().await?.client;
                match client.job(&id).await? {
                    job if job.outputs.is_empty() => {
                        Err(Error::Mistake(format!("job {} is {}, and has no files", job.id, job.state.name())))
                    }
                    job => folder.fill(&client, &job).await,
                }
            }
            Self::Cancel(OneJob { id, target }) => match target.open().await?.client.cancel_job(&id).await? {
                JobStatus { id, state: JobState::Done, .. } => {
                    Err(Error::Mistake(format!("job {id} is done, and its commit stands")))
                }
                JobStatus { id, state, .. } => {
                    note(format_args!(
                        "job {id} is {}",
                        if state == JobState::Running { "stopping" } else { state.name() }
                    ));
                    Ok(())
                }
            },
        }
    }
}

/// What a job is doing, or why it failed.
fn detail(job: &JobStatus) -> Option<String> {
    match (job.state, job.tasks_total.saturating_sub(job.tasks_done)) {
        (JobState::Running, 0) => Some(job.stage.clone()),
        (JobState::Running, left) => Some(format!("{}, {} left", job.stage, count(left, "task"))),
        _ => job.error.as_ref().map(|error| error.message.clone()),
    }
}
