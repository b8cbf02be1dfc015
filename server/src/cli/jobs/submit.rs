//! The steps that `net` and `oppset index` share: upload the inputs, submit the job, follow it, and copy its outputs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use backsight_client::Client;
use backsight_intake::Input;
use backsight_proto::flight::{JobInput, JobRequest, JobStatus};
use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressStyle;
use itertools::Itertools;
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::detail;
use super::folder::OutputFolder;
use crate::cli::reading::{self, ReadFlags};
use crate::cli::target::{Connection, TargetFlags};
use crate::cli::{note, say};
use crate::jobs::read_options;
use crate::{Error, Result, values};

/// The most files that are uploaded or downloaded at once.
pub(super) const CONCURRENT_TRANSFERS: usize = 4;

#[derive(Args)]
pub(super) struct JobFlags {
    /// A folder for a copy of the outputs. Needed unless --name is given
    #[arg(long, value_name = "DIR", required_unless_present = "name")]
    out: Option<PathBuf>,
    /// Replace the outputs in a folder that is not empty
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// Make the outputs SQL tables, called NAME_<output>
    #[allow(rustdoc::invalid_html_tags, reason = "it is the text of --help")]
    #[arg(long)]
    name: Option<String>,
    /// Where inputs that are tables are read: a logseq or a time [default: the newest]
    #[arg(long, value_name = "N|TIME", value_parser = |text: &str| values::snapshot(text).map(|_| text.to_owned()))]
    snapshot: Option<String>,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    target: TargetFlags,
}

impl JobFlags {
    /// Runs a job and prints its id. Each of `inputs` is a role, such as `ledger`, and a file or a table.
    pub(super) async fn run(
        self,
        kind: &str,
        parameters: Value,
        inputs: Vec<(&str, PathBuf)>,
    ) -> Result<(Connection, JobStatus)> {
        let folder = self.out.map(|out| OutputFolder::new(out, self.overwrite)).transpose()?;
        let reading = self.reading.into();
        read_options(&reading).check()?;
        check_paths(&inputs)?;
        let connection = if inputs.iter().any(|(_, path)| table(path).is_some()) {
            self.target.open().await?
        } else {
            self.target.open_or_create().await?
        };
        let progress = reading::progress().with_message("uploading");
        progress.set_style(ProgressStyle::default_spinner());
        let request = JobRequest {
            kind: kind.to_owned(),
            parameters: parameters.as_object().cloned().unwrap_or_default(),
            inputs: upload(&connection.client, &inputs).await?,
            reading,
            snapshot: self.snapshot,
            name: self.name,
        };
        let job =
            connection.client.run_job(&request, |job| progress.set_message(detail(job).unwrap_or_default())).await?;
        progress.set_message("copying");
        let copied = match &folder {
            Some(folder) => folder.fill(&connection.client, &job).await,
            None => Ok(()),
        };
        progress.finish_and_clear();
        describe(&job);
        connection.settle().await;
        copied.and_then(|()| say(&job.id)).map(|()| (connection, job))
    }
}

/// Refuses bad paths before connecting, so that a mistake creates no store.
fn check_paths(inputs: &[(&str, PathBuf)]) -> Result<()> {
    if inputs.iter().filter(|(_, path)| path == Path::new("-")).count() > 1 {
        return Err(Error::Mistake("standard input can be only one of the files".into()));
    }
    // Open only the paths that are missing or are folders, to get the usual error for them. Other paths are left
    // unopened, because a pipe can be opened only once.
    for (_, path) in inputs
        .iter()
        .filter(|(_, path)| table(path).is_none() && (!path.exists() || path.is_dir()) && path != Path::new("-"))
    {
        Input::open(path)?;
    }
    Ok(())
}

fn describe(job: &JobStatus) {
    job.notes.iter().for_each(note);
    job.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    let logseq = job.logseq.unwrap_or_default();
    note(if job.reused {
        format!("the store has this job from commit {logseq}")
    } else {
        format!("committed as {logseq}")
    });
    if !job.tables.is_empty() {
        note(format_args!("tables: {}", job.tables.join(", ")));
    }
}

fn table(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("table:")
}

async fn upload(client: &Client, inputs: &[(&str, PathBuf)]) -> Result<BTreeMap<String, Vec<JobInput>>> {
    let paths = inputs.iter().map(|(_, path)| path.as_path()).collect_vec();
    let start = |(path, name): (&Path, String)| {
        AbortOnDropHandle::new(tokio::spawn(send(client.clone(), path.to_owned(), name).in_current_span()))
    };
    let sending =
        stream::iter(paths.iter().copied().zip(short_names(&paths))).map(start).buffered(CONCURRENT_TRANSFERS);
    let sent: Vec<_> = sending.map(|sent| sent?).try_collect().await?;
    let mut by_role = BTreeMap::<_, Vec<_>>::new();
    inputs.iter().zip(sent).for_each(|((role, _), input)| by_role.entry((*role).to_owned()).or_default().push(input));
    Ok(by_role)
}

async fn send(client: Client, path: PathBuf, name: String) -> Result<JobInput> {
    if let Some(table) = table(&path) {
        return Ok(JobInput::Table(table.to_owned()));
    }
    let input = tokio::task::spawn_blocking(move || Input::open(&path)).await??;
    Ok(JobInput::Upload(client.upload_file(&name, tokio::fs::File::from_std(input.file)).await?.upload))
}

/// Names each file by the shortest suffix of its path that distinguishes it from the other files. The names are hashed
/// into the job's id, which must not depend on where the files are kept.
fn short_names(paths: &[&Path]) -> Vec<String> {
    let tail =
        |path: &Path, steps: usize| path.iter().skip(path.iter().count().saturating_sub(steps)).collect::<PathBuf>();
    let mut namesakes = BTreeMap::<_, Vec<_>>::new();
    paths.iter().unique().for_each(|path| namesakes.entry(tail(path, 1)).or_default().push(*path));
    let steps =
        |paths: &Vec<&Path>| (1..).find(|steps| paths.iter().map(|path| tail(path, *steps)).all_unique()).unwrap_or(1);
    let steps: BTreeMap<_, _> = namesakes.iter().map(|(name, paths)| (name, steps(paths))).collect();
    let name = |path: &&Path| match path.to_str() {
        Some("-") => "standard input".to_owned(),
        _ => tail(path, steps[&tail(path, 1)]).to_string_lossy().into_owned(),
    };
    paths.iter().map(name).collect()
}

#[test]
fn a_name_has_only_the_folders_that_tell_it_apart() {
    let paths =
        ["/data/mon/orders.csv", "tue/orders.csv", "/data/mon/pings.csv", "/data/mon/pings.csv", "-"].map(Path::new);
    assert_eq!(short_names(&paths), ["mon/orders.csv", "tue/orders.csv", "pings.csv", "pings.csv", "standard input"]);
}
