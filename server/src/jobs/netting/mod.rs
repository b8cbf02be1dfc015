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
use backsight_intake::Chunk;
use backsight_netting::{Ledger, LedgerBuilder, Netted, Plan};
use backsight_planner::STACK_BYTES;
use backsight_proto::flight::Reading;
use backsight_store::job::Output;
use columns::Columns;
use derives::Derives;
use serde::Deserialize;
use serde_json::{Value, json};
use solve::Nodes;
pub(super) use solve::Solve;

use super::input::{MAX_INPUTS, Source};
use super::job::Job;
use super::tasks::Tasks;
use super::workspace::Workspace;
use super::{Kernel, Made, Role};
use crate::{Error, Result};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    /// As text, so that its numbers and the places of its mistakes are the user's own.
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
impl Kernel for Netting {
    fn version(&self) -> u32 {
        backsight_netting::VERSION
    }

    fn parameters(&self) -> Value {
        json!({"plan": self.plan.canonical(), "reports": self.reports})
    }

    fn roles(&self) -> Vec<Role> {
        vec![Role { name: "ledger", count: 1..=MAX_INPUTS }]
    }

    fn tables(&self) -> &'static [(&'static str, Option<&'static str>)] {
        &[("allocations", None), ("groups", None)]
    }

    async fn run(&self, job: &Job, tasks: &Tasks) -> Result<Made> {
        let (plan, with_reports, spread) = (Arc::clone(&self.plan), self.reports, tasks.clone());
        let (sources, reading) = (job.inputs.of("ledger").concat(), job.recipe.reading.clone());
        let net = move |workspace: &Workspace| {
            let files =
                Files { workspace, sources: &sources, reading: &reading, columns: Columns::new(plan.columns()) };
            spread.stage("reading");
            let (ledger, notes) = read_ledger(&plan, &files)?;
            spread.stage("solving");
            let nodes = Nodes::new(&plan, &spread, workspace);
            let netted = backsight_netting::solve(&plan, &ledger, &nodes, &|| workspace.is_stopped());
            let netted = netted.map_err(|error| nodes.failure.into_inner().unwrap_or_else(|| error.into()))?;
            drop(ledger);
            spread.stage("writing");
            let mut outputs = write(workspace, &netted)?;
            if with_reports {
                spread.stage("reporting");
                outputs.extend(reports::write(&plan, &netted, &files)?);
            }
            Ok(Made { outputs, notes, warnings: Vec::new() })
        };
        tasks.here(net).await
    }
}

/// The ledger's files, which can be read more than once.
struct Files<'a> {
    workspace: &'a Workspace,
    sources: &'a [Source],
    reading: &'a Reading,
    columns: Columns<'a>,
}

impl Files<'_> {
    /// Gives `each` the plan's columns of all rows in order, while it returns true. Returns the reader's notes.
    fn read(&self, mut each: impl FnMut(Chunk) -> Result<bool>) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        for source in self.sources {
            let reader = self.workspace.read(source, self.reading, &self.columns.picks)?;
            notes.extend_from_slice(reader.notes());
            for picked in reader {
                self.workspace.check()?;
                if !each(self.columns.make(picked?)?)? {
                    return Ok(notes);
                }
            }
        }
        Ok(notes)
    }
}

/// One thread parses, and another derives and interns.
fn read_ledger(plan: &Plan, files: &Files) -> Result<(Ledger, Vec<String>)> {
    let ((chunks, parsed), (ready, is_ready)) = (mpsc::sync_channel::<Chunk>(2), mpsc::channel());
    let build = move || {
        let derives = Derives::new(plan.derives(), &files.columns.schema)?;
        let mut ledger = LedgerBuilder::new(plan, &derives.schema)?;
        // The reader waits for this, so that a mistake in the plan costs no reading.
        let _ = ready.send(());
        parsed.into_iter().try_for_each(|chunk| Result::<_>::Ok(ledger.push(&derives.add_to(&chunk)?)?))?;
        Result::<_>::Ok(ledger.finish())
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, build);
        let builder = builder.map_err(|error| Error::fault("start a thread", error))?;
        let notes = is_ready.recv().map_or(Ok(Vec::new()), |()| files.read(|chunk| Ok(chunks.send(chunk).is_ok())));
        drop(chunks);
        // The builder's error is of an earlier row than the reader's.
        Ok((builder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?, notes?))
    })
}

fn write(workspace: &Workspace, netted: &Netted) -> Result<Vec<Output>> {
    let summary = serde_json::to_string_pretty(netted.summary()).map_err(|error| Error::fault("encode JSON", error))?;
    let none = |schema| std::iter::once(Ok(RecordBatch::new_empty(schema)));
    let (allocations, groups) = rayon::join(
        || workspace.put_parquet("allocations.parquet", none(Netted::allocations_schema()).chain(netted.allocations())),
        || workspace.put_parquet("groups.parquet", none(Netted::groups_schema()).chain(netted.groups())),
    );
    Ok(vec![allocations?, groups?, workspace.put_file("summary.json", format!("{summary}\n").as_bytes())?])
}
