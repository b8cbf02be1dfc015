//! The life of one job: compute its id, look for it in the store, run it if it is not there, and commit its outputs.

use backsight_planner::check_writable;
use backsight_proto::flight::{JobRequest, JobStatus};
use backsight_store::job::{JobCommit, NewJob, Output, OutputTable, StoredJob};
use backsight_store::{Logseq, Snapshot, Store, StoreError, Uncommitted};

use super::input::{Inputs, read_options};
use super::record::{self, JobRecord, JobSpec};
use super::scheduler::Scheduler;
use super::{JobKind, JobResult, job_kind, to_pretty_json};
use crate::{Error, Result};

/// A request that has passed every check that is possible without reading its inputs.
pub(super) struct Job {
    pub id: String,
    pub spec: JobSpec,
    pub inputs: Inputs,
    pub name: Option<String>,
    job_kind: Box<dyn JobKind>,
    store: Store,
}

impl Job {
    pub(super) async fn new(store: &Store, request: JobRequest) -> Result<Self> {
        let job_kind = job_kind(&request)?;
        read_options(&request.reading).check()?;
        let inputs = Inputs::resolve(store, &request, &job_kind.roles()).await?;
        let JobRequest { kind, reading, name, .. } = request;
        let spec = JobSpec {
            kind,
            version: job_kind.version(),
            parameters: job_kind.parameters(),
            reading,
            inputs: inputs.fingerprints.clone(),
        };
        if name.as_ref().is_some_and(String::is_empty) {
            return Err(Error::Mistake("a job's name may not be empty".into()));
        }
        let job = Self { id: spec.id()?, spec, inputs, name, job_kind, store: store.clone() };
        let newest = store.latest().await?;
        for table in job.tables(&[]) {
            check_writable(&table.name)?;
            OutputTable::check_name(&newest, &table.name)?;
        }
        Ok(job)
    }

    /// Runs the job to its end, and returns the final status.
    #[tracing::instrument(name = "job", skip_all, fields(id = self.id, kind = self.spec.kind))]
    pub(super) async fn run(self, scheduler: Scheduler) -> Result<JobStatus> {
        let mut status = self.reuse_or_compute(&scheduler).await?;
        status.tables.retain(|name| self.tables(&[]).any(|table| table.name == *name));
        Ok(status)
    }

    async fn reuse_or_compute(&self, scheduler: &Scheduler) -> Result<JobStatus> {
        let (snapshot, earlier) = self.find_stored().await?;
        if let Some(status) = self.reuse(&snapshot, earlier.as_ref()).await? {
            return Ok(status);
        }
        let result = scheduler.when_admitted(async {
            let result = self.job_kind.run(self, scheduler).await?;
            let record = to_pretty_json(&JobRecord::new(self.spec.clone(), &result))?.into_bytes();
            Ok((scheduler.run_locally(move |workspace| workspace.put_file("", record)).await?, result))
        });
        let result = result.await;
        if result.is_err() {
            scheduler.files.discard().await;
        }
        let (record, result) = result?;
        scheduler.set_stage("committing");
        let committed = self.commit(&scheduler.files, result, record, earlier.map(|job| job.logseq)).await;
        let reused = matches!(committed, Err(StoreError::Conflict(_)));
        if !reused {
            committed?;
        }
        let (snapshot, stored) = self.find_stored().await?;
        let status = match (reused, &stored) {
            (false, Some(job)) => Some(record::status(&snapshot, job, JobRecord::read(&snapshot, job).await?)),
            _ => self.reuse(&snapshot, stored.as_ref()).await?,
        };
        status.ok_or_else(|| Error::Fault("the job's outputs were given up as soon as they were committed".into()))
    }

    async fn find_stored(&self) -> Result<(Snapshot, Option<StoredJob>)> {
        let snapshot = self.store.latest().await?;
        let stored = snapshot.jobs(&self.id).await?.pop();
        Ok((snapshot, stored))
    }

    /// Returns the status of the stored job, or `None` unless the store still has all of the job's outputs. If this
    /// request asks for output tables that do not exist yet, they are committed first.
    async fn reuse(&self, snapshot: &Snapshot, stored: Option<&StoredJob>) -> Result<Option<JobStatus>> {
        let Some(job) = stored else { return Ok(None) };
        let Some(record) = JobRecord::read(snapshot, job).await? else { return Ok(None) };
        let Some(outputs) = record.find_outputs(snapshot, job).await? else { return Ok(None) };
        let tables: Vec<_> = self.tables(&outputs).filter(|table| !table.is_in(snapshot, &self.id)).collect();
        if tables.is_empty() {
            self.store.committer().make_durable().await?;
        } else {
            let message = format!("Name the outputs of job {}", self.id);
            let commit = JobCommit { id: self.id.clone(), job: None, tables, message };
            commit.commit(&Uncommitted::new(&self.store)).await?;
        }
        Ok(Some(JobStatus { reused: true, ..record::status(&self.store.latest().await?, job, Some(record)) }))
    }

    async fn commit(
        &self,
        files: &Uncommitted,
        result: JobResult,
        record: Output,
        replaces: Option<Logseq>,
    ) -> Result<Logseq, StoreError> {
        let attrs = self.spec.attrs().map_err(|error| StoreError::Refused(error.to_string()))?;
        let tables = self.tables(&result.outputs).collect();
        let inputs = self.inputs.lineage.clone();
        let job = Some(NewJob { attrs, record: record.content, inputs, outputs: result.outputs, replaces });
        let message = format!("Run {} job {}", self.spec.kind, self.id);
        JobCommit { id: self.id.clone(), job, tables, message }.commit(files).await
    }

    /// Returns the SQL tables to create from the job's Parquet outputs. Each is called `NAME_<stem>`, from the
    /// request's name and an output's file stem. If the request has no name, there are no tables.
    fn tables(&self, outputs: &[Output]) -> impl Iterator<Item = OutputTable> {
        let table = move |name: &String, &(stem, numbered_by): &(&str, Option<&'static str>)| {
            let is_part = |output: &&Output| {
                output.path.rsplit('/').next().and_then(|file| file.strip_suffix(".parquet")) == Some(stem)
            };
            OutputTable {
                name: format!("{name}_{stem}"),
                parts: outputs.iter().filter(is_part).cloned().zip(1..).collect(),
                numbered_by,
            }
        };
        self.name.iter().flat_map(move |name| self.job_kind.tables().iter().map(move |stem| table(name, stem)))
    }
}
