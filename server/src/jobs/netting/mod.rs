//! The job that nets a ledger.
//!
//! ```text
//! files ─▶ columns ─▶ derives ─▶ ledger ─▶ solver ─▶ allocations, groups, summary
//!             '────────────────── read again ──┴───▶ reports
//! ```
//!
//! The coordinator holds the ledger, as integers, and spreads the solver's partitions over the nodes.

mod columns;
mod derives;
mod reports;
mod solve;

use std::sync::{Arc, mpsc};
use std::thread;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use backsight_intake::{Chunk, ReadOptions};
use backsight_netting::{Ledger, LedgerBuilder, Netted, Plan};
use backsight_planner::STACK_BYTES;
use backsight_store::job::Output;
use columns::PlanColumns;
use derives::Derives;
use serde::Deserialize;
use serde_json::{Value, json};
use solve::ClusterWorkers;
pub(super) use solve::Solve;

use super::input::{InputFile, MAX_INPUTS, read_options};
use super::job::Job;
use super::scheduler::Scheduler;
use super::workspace::Workspace;
use super::{InputRole, JobKind, JobResult, to_pretty_json};
use crate::{Error, Result, machine};

/// The most rows to reserve memory for in advance, since a file's row count is only an estimate.
const RESERVED_ROWS: u64 = 16 << 20;

/// The least memory that solving takes for each row, beyond the ledger itself. The solver allocates most of it at once,
/// so the job checks that there is room for it while the rows are still being read.
const SOLVER_ROW_BYTES: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    /// The plan is passed as text, so that its numbers stay exact and errors report positions in the user's own file.
    plan: String,
    reports: Option<bool>,
}

pub(super) struct Netting {
    plan: Arc<Plan>,
    reports: bool,
}

impl Netting {
    pub(super) fn new(parameters: Parameters) -> Result<Self> {
        Ok(Self { plan: Arc::new(Plan::parse(&parameters.plan)?), reports: parameters.reports.unwrap_or(true) })
    }
}

#[async_trait]
impl JobKind for Netting {
    fn version(&self) -> u32 {
        backsight_netting::VERSION
    }

    fn parameters(&self) -> Value {
        json!({"plan": self.plan.canonical(), "reports": self.reports})
    }

    fn roles(&self) -> Vec<InputRole> {
        vec![InputRole { name: "ledger", count: 1..=MAX_INPUTS }]
    }

    fn tables(&self) -> &'static [(&'static str, Option<&'static str>)] {
        &[("allocations", None), ("groups", None)]
    }

    async fn run(&self, job: &Job, scheduler: &Scheduler) -> Result<JobResult> {
        let plan = Arc::clone(&self.plan);
        let with_reports = self.reports;
        let owned_scheduler = scheduler.clone();
        let sources = job.inputs.of("ledger").concat();
        let options = read_options(&job.spec.reading);
        let net = move |workspace: &Workspace| {
            let files = |options| LedgerFiles {
                workspace,
                sources: &sources,
                options,
                columns: PlanColumns::new(plan.columns()),
            };
            let one_pass = files(ReadOptions { one_pass: true, ..options.clone() });
            let files = files(options);
            owned_scheduler.set_stage("reading");
            // The one-pass reader guesses a file's layout from its first rows, so it can fail on a valid file whose
            // later rows differ. After any error, read the files again in two passes, to tell if they are really
            // invalid.
            let (ledger, notes) = read_ledger(&plan, &one_pass).or_else(|error| {
                workspace.check()?;
                tracing::debug!(%error, "reading the ledger again, in two passes");
                read_ledger(&plan, &files)
            })?;
            owned_scheduler.set_stage("solving");
            let workers = ClusterWorkers::new(&plan, &owned_scheduler, workspace);
            let solve = || backsight_netting::solve(&plan, &ledger, &workers, &|| workspace.is_stopped());
            let netted = workspace
                .in_parallel(machine::cores(), solve)?
                .map_err(|error| workers.failure.into_inner().unwrap_or_else(|| error.into()))?;
            drop(ledger);
            owned_scheduler.set_stage("writing");
            let mut outputs = write(workspace, &netted)?;
            if with_reports {
                owned_scheduler.set_stage("reporting");
                outputs.extend(reports::write(&plan, &netted, &files)?);
            }
            Ok(JobResult { outputs, notes, warnings: Vec::new() })
        };
        scheduler.run_locally(net).await
    }
}

/// The ledger's files, which can be read more than once.
struct LedgerFiles<'a> {
    workspace: &'a Workspace,
    sources: &'a [InputFile],
    options: ReadOptions,
    columns: PlanColumns<'a>,
}

impl LedgerFiles<'_> {
    /// Converts every chunk to the plan's columns, and passes the chunks to `each` in order, until `each` returns
    /// false. The first chunk of a file comes with an estimate of the file's row count. Returns the reader's notes.
    fn read(&self, mut each: impl FnMut(Chunk, Option<u64>) -> Result<bool>) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        for source in self.sources {
            let mut reader = self.workspace.read(source, &self.options, &self.columns.picks)?;
            let mut rows = reader.total_rows();
            for picked in &mut reader {
                self.workspace.check()?;
                if !each(self.columns.make(picked?)?, rows.take())? {
                    return Ok(notes);
                }
            }
            notes.extend_from_slice(reader.notes());
        }
        Ok(notes)
    }
}

/// Reads the ledger on two threads: this one parses, and a second computes the derived columns and replaces keys with
/// integers. Returns the ledger, and the file reader's notes for the user.
fn read_ledger(plan: &Plan, files: &LedgerFiles) -> Result<(Ledger, Vec<String>)> {
    let (chunks, parsed) = mpsc::sync_channel::<(Chunk, Option<u64>)>(2);
    let (ready, is_ready) = mpsc::channel();
    let build = move || {
        let workspace = files.workspace;
        let _charged = workspace.enter();
        let derives = Derives::new(plan.derives(), &files.columns.schema)?;
        let mut ledger = LedgerBuilder::new(plan, &derives.schema)?;
        // The reading thread waits for this signal, so that a mistake in the plan is reported before any file is read.
        let _ = ready.send(());
        let mut rows_read = 0;
        for (chunk, rows) in parsed {
            rows_read += chunk.batch.num_rows();
            workspace.check_room(rows_read * SOLVER_ROW_BYTES)?;
            ledger.reserve(rows.unwrap_or(0).min(RESERVED_ROWS) as usize * 9 / 8);
            let columns = derives.add_to(&chunk)?;
            workspace.in_parallel(machine::cores(), || ledger.push(&columns))??;
        }
        workspace.in_parallel(machine::cores(), || ledger.finish())
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, build);
        let builder = builder.map_err(|error| Error::fault("start a thread", error))?;
        let notes = is_ready
            .recv()
            .map_or(Ok(Vec::new()), |()| files.read(|chunk, rows| Ok(chunks.send((chunk, rows)).is_ok())));
        drop(chunks);
        // If both threads failed, report the builder's error. The builder runs behind the reader, so its error is about
        // an earlier row.
        Ok((builder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?, notes?))
    })
}

fn write(workspace: &Workspace, netted: &Netted) -> Result<Vec<Output>> {
    let summary = to_pretty_json(netted.summary())?;
    let none = |schema| std::iter::once(Ok(RecordBatch::new_empty(schema)));
    let allocations =
        || workspace.put_parquet("allocations.parquet", none(Netted::allocations_schema()).chain(netted.allocations()));
    let groups = || workspace.put_parquet("groups.parquet", none(Netted::groups_schema()).chain(netted.groups()));
    let (allocations, groups) = workspace.in_parallel(machine::cores(), || rayon::join(allocations, groups))?;
    Ok(vec![allocations?, groups?, workspace.put_file("summary.json", (summary + "\n").into())?])
}
