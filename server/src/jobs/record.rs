//! The record that the store keeps of a job, as the content of the job's artifact. The record does not depend on which
//! cluster ran the job.

use backsight_intake::canonical_json;
use backsight_proto::flight::{JobOutput, JobState, JobStatus, Reading};
use backsight_store::job::{Output, StoredJob};
use backsight_store::{Snapshot, StoreError};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::input::{ByRole, Fingerprint};
use super::{JobResult, from_json};
use crate::{Error, Result};

/// The most bytes of a job's parameters that are copied into the attrs of the job's artifact. Longer parameters are
/// stored only in the artifact's content, which is the `JobRecord`.
const ATTRS_PARAMETER_BYTES: usize = 64 << 10;

/// The most notes (messages for the user, such as the file reader's remarks on an input) that are stored for one job.
const MAX_NOTES: usize = 1000;

/// Everything that determines a job's outputs.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct JobSpec {
    pub kind: String,
    pub version: u32,
    pub parameters: Value,
    pub reading: Reading,
    pub inputs: ByRole<Fingerprint>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct JobRecord {
    #[serde(flatten)]
    pub spec: JobSpec,
    pub outputs: Vec<JobOutput>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl JobSpec {
    /// The job's id: the first 128 bits of the SHA-256 of the spec as canonical JSON.
    pub(super) fn id(&self) -> Result<String> {
        Ok(hex::encode(&Sha256::digest(canonical_json(&json!(self).to_string())?)[..16]))
    }

    pub(super) fn attrs(&self) -> Result<String> {
        let parameters = Some(&self.parameters).filter(|given| given.to_string().len() <= ATTRS_PARAMETER_BYTES);
        Ok(canonical_json(&json!({"kind": self.kind, "parameters": parameters, "version": self.version}).to_string())?)
    }
}

impl JobRecord {
    pub(super) fn new(spec: JobSpec, result: &JobResult) -> Self {
        let output = |Output { path, content }: &Output| JobOutput {
            path: path.clone(),
            id: content.file_id(),
            bytes: content.bytes(),
            rows: content.rows(),
        };
        let mut notes = result.notes.clone();
        if notes.len() > MAX_NOTES {
            notes.splice(MAX_NOTES.., [format!("and {} more notes", result.notes.len() - MAX_NOTES)]);
        }
        Self { spec, outputs: result.outputs.iter().map(output).collect(), notes, warnings: result.warnings.clone() }
    }

    /// The record of a stored job, if it has one.
    pub(super) async fn read(snapshot: &Snapshot, job: &StoredJob) -> Result<Option<Self>> {
        let Some(content) = &job.record else { return Ok(None) };
        let bytes: Vec<_> = snapshot.store().contents().read(content).try_collect().await?;
        from_json(&bytes.concat()).map(Some)
    }

    /// The job's outputs, or `None` if the store no longer has them all.
    pub(super) async fn find_outputs(&self, snapshot: &Snapshot, job: &StoredJob) -> Result<Option<Vec<Output>>> {
        let mut outputs = Vec::new();
        for JobOutput { path, id, .. } in &self.outputs {
            match snapshot.file(id, job.logseq).await {
                Ok(content) => outputs.push(Output { path: path.clone(), content }),
                Err(StoreError::NotFound(_)) => return Ok(None),
                Err(error) => return Err(Error::Store(error)),
            }
        }
        Ok(Some(outputs))
    }
}

/// The status of a stored job. If `record` is `None`, the status lists no outputs.
pub(super) fn status(snapshot: &Snapshot, job: &StoredJob, record: Option<JobRecord>) -> JobStatus {
    let brief = JobStatus {
        id: job.id.clone(),
        kind: job.kind(),
        state: JobState::Done,
        logseq: Some(job.logseq.0),
        ..JobStatus::default()
    };
    match record {
        Some(JobRecord { outputs, notes, warnings, .. }) => {
            JobStatus { outputs, notes, warnings, tables: snapshot.tables_of_job(&job.id), ..brief }
        }
        None => brief,
    }
}
