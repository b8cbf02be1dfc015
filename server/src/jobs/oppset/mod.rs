//! The job that indexes oppsets.
//!
//! An *oppset* is all the rows of one date and symbol. Its rows refer to *orders*, which have parent orders. A *batch*
//! is a set of oppsets that are indexed together. `docs/oppset.md` describes the outputs.
//!
//! - `scan`: one task for each file sorts the file into *runs*, spills them to the store, and counts their oppsets.
//! - `layout`: from the counts, the coordinator makes the global index and assigns the oppsets to batches.
//! - `build`: one task for each batch reads its slices of the runs, and writes the batch's outputs.

mod build;
mod columns;
mod layout;
mod scan;

use async_trait::async_trait;
use backsight_intake::{Pick, ReadAs};
use backsight_oppset::{GENERATED_COLUMNS, GlobalIndex};
use backsight_proto::flight::Reading;
pub(super) use build::Build;
use itertools::Itertools;
pub(super) use scan::Scan;
use scan::{InputTable, ScannedFile, refuse_nulls};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::input::{InputFile, MAX_INPUTS, read_options};
use super::job::Job;
use super::scheduler::Scheduler;
use super::workspace::Workspace;
use super::{InputRole, JobKind, JobResult};
use crate::{Error, Result};

const PING_ID: &str = "ping_id";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Parameters {
    batches: Option<usize>,
    compress: bool,
    order_by: Option<String>,
    carry: Vec<String>,
    global_only: bool,
}

pub(super) struct Indexing(Parameters);

impl Indexing {
    pub(super) fn new(parameters: Parameters) -> Result<Self> {
        if parameters.batches.is_some_and(|batches| !(1..=MAX_INPUTS).contains(&batches)) {
            return Err(Error::Mistake(format!("there may be 1 to {MAX_INPUTS} batches")));
        }
        let names = GENERATED_COLUMNS.into_iter().chain(parameters.carry.iter().map(String::as_str));
        let repeated = names.duplicates_by(|name| name.to_lowercase()).next();
        match repeated {
            Some(name) => Err(Error::Mistake(format!("cannot carry {name:?}: the outputs have that column already"))),
            None => Ok(Self(parameters)),
        }
    }

    fn scans(&self, job: &Job) -> Vec<Scan> {
        let carry = self.0.carry.iter().cloned();
        let order_by = self.0.order_by.iter().cloned();
        let tables = match self.0.global_only {
            true => vec![("oppsets", InputTable::Keys, Vec::new())],
            false => vec![
                ("oppsets", InputTable::Oppsets, [PING_ID.to_owned()].into_iter().chain(carry.clone()).collect()),
                ("orders", InputTable::Orders, carry.chain(order_by).unique().collect()),
            ],
        };
        let mut scans = Vec::new();
        for (role, table, extras) in tables {
            for (input, sources) in job.inputs.of(role).iter().enumerate() {
                let scan = |source: &InputFile| Scan {
                    source: source.clone(),
                    reading: job.spec.reading.clone(),
                    table,
                    input,
                    extras: extras.clone(),
                };
                scans.extend(sources.iter().map(scan));
            }
        }
        scans
    }
}

#[async_trait]
impl JobKind for Indexing {
    fn version(&self) -> u32 {
        backsight_oppset::VERSION
    }

    fn parameters(&self) -> Value {
        json!(self.0)
    }

    fn roles(&self) -> Vec<InputRole> {
        let (orders, given) = if self.0.global_only { (0..=0, 0..=0) } else { (1..=MAX_INPUTS, 0..=1) };
        [("oppsets", 1..=MAX_INPUTS), ("orders", orders), ("global_index", given)]
            .map(|(name, count)| InputRole { name, count })
            .into()
    }

    fn tables(&self) -> &'static [(&'static str, Option<&'static str>)] {
        const BATCH: Option<&str> = Some("batch");
        &[
            ("global_oppset_index", None),
            ("batch_oppset_index", BATCH),
            ("rows_with_index", BATCH),
            ("order_features", BATCH),
        ]
    }

    async fn run(&self, job: &Job, scheduler: &Scheduler) -> Result<JobResult> {
        let scanned = scheduler.distribute("reading", self.scans(job)).await?;
        let notes = scanned.iter().flat_map(|file| file.notes.clone()).collect();
        let parameters = self.0.clone();
        let reading = job.spec.reading.clone();
        let files = job.inputs.of("oppsets").len();
        let given = job.inputs.of("global_index").first().cloned();
        let lay_out = move |workspace: &Workspace| {
            let (orders, oppsets): (Vec<ScannedFile>, _) =
                scanned.into_iter().partition(|file| file.table == InputTable::Orders);
            let global = match given {
                Some(sources) => read_global_index(workspace, &sources, &reading)?,
                None => GlobalIndex::count(oppsets.iter().flat_map(|file| &file.runs).flat_map(|run| &run.groups)),
            };
            let builds = if parameters.global_only {
                Vec::new()
            } else {
                layout::builds(&parameters, &global, files, &oppsets, &orders)?
            };
            Ok((workspace.put_parquet("global/global_oppset_index.parquet", [global.frame()])?, builds))
        };
        let (global, builds) = scheduler.run_locally(lay_out).await?;

        let mut outputs = vec![global];
        let mut missing = Vec::new();
        for built in scheduler.distribute("indexing", builds).await? {
            outputs.extend(built.outputs);
            missing.extend(built.missing);
        }
        missing.sort_unstable();
        missing.dedup();
        Ok(JobResult { outputs, notes, warnings: Vec::from_iter(backsight_oppset::missing_warning(&missing)) })
    }
}

fn read_global_index(workspace: &Workspace, sources: &[InputFile], reading: &Reading) -> Result<GlobalIndex> {
    let columns = [
        ("date", ReadAs::Date),
        ("sym", ReadAs::Text),
        ("global_oppset_id", ReadAs::Int64),
        ("sym_id", ReadAs::Int32),
        ("n_rows", ReadAs::Int64),
    ];
    let picks = columns.map(|(name, read_as)| Pick::required(name, read_as));
    let mut batches = Vec::new();
    for source in sources {
        for chunk in workspace.read(source, &read_options(reading), &picks)? {
            let chunk = chunk?;
            refuse_nulls(&chunk, 0..picks.len())?;
            batches.push(chunk.batch);
        }
    }
    Ok(GlobalIndex::given(&sources.iter().map(|source| &source.name).join(", "), &batches)?)
}
