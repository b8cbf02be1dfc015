//! What Backsight adds to Arrow Flight: uploads, writes and jobs. It is all JSON, so any Flight client can speak it.
//! `docs/jobs.md` gives the calls.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tonic::Code;

/// The action that takes a [`JobRequest`], and gives a [`JobStatus`].
pub const SUBMIT_JOB: &str = "SubmitJob";

/// The action that gives a [`JobStatus`] for each job.
pub const LIST_JOBS: &str = "ListJobs";

/// The action that takes a [`JobId`], and gives a [`JobStatus`].
pub const CANCEL_JOB: &str = "CancelJob";

/// The first segment of a job's descriptor path, `["jobs", ID]`.
pub const JOBS: &str = "jobs";

/// The one column of the batches that carry a file's bytes.
pub const FILE_COLUMN: &str = "data";

/// Builds the Flight ticket that fetches a job's output file as raw bytes.
pub fn file_ticket(job: &str, path: &str) -> String {
    format!("files/{job}/{path}")
}

/// Builds the Flight ticket that fetches a job's Parquet output file as rows.
pub fn rows_ticket(job: &str, path: &str) -> String {
    format!("rows/{job}/{path}")
}

/// The command of a `DoPut`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Put {
    /// Stores an input for a job. The result is an [`Uploaded`].
    Upload {
        /// The input's name, for messages. It is only a label: no node opens it as a path.
        name: String,
        /// True if the batches carry a file's bytes, and false if the batches are the rows themselves.
        #[serde(default)]
        file: bool,
    },
    /// Commits the rows as artifacts and edges.
    Load(PutLoad),
    /// Commits the rows to a table.
    Import(PutImport),
}

/// A load over Flight. Most fields are as in [`LoadStart`](crate::LoadStart), and `key` is the idempotency key.
#[allow(missing_docs)]
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PutLoad {
    /// How many rows will be sent. Flight cannot tell an interrupted call from a complete one, so the node checks this
    /// count before it commits.
    pub rows: u64,
    pub key: Option<String>,
    pub message: Option<String>,
    pub commit_by: Option<String>,
    #[serde(default)]
    pub columns: BTreeMap<String, String>,
    #[serde(rename = "type")]
    pub default_type: Option<String>,
    #[serde(default)]
    pub cascade: bool,
}

/// An import over Flight. Most fields are as in [`ImportStart`](crate::ImportStart), and `key` is the idempotency key.
#[allow(missing_docs)]
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PutImport {
    /// How many rows will be sent. Flight cannot tell an interrupted call from a complete one, so the node checks this
    /// count before it commits.
    pub rows: u64,
    pub key: Option<String>,
    pub table: String,
    /// `create`, `append` or `replace`.
    pub mode: Option<String>,
    pub message: Option<String>,
}

/// An uploaded input, ready for a job to use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Uploaded {
    /// The handle to pass as [`JobInput::Upload`]. Any node accepts it for 12 hours.
    pub upload: String,
    /// The id of the artifact that represents the file in the store.
    pub id: String,
    /// The size in bytes.
    pub bytes: u64,
}

/// A job to run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JobRequest {
    /// `oppset` or `net`.
    pub kind: String,
    /// The job's parameters, which depend on `kind`.
    #[serde(default)]
    pub parameters: Map<String, Value>,
    /// The inputs for each role, such as `ledger` or `orders`.
    #[serde(default)]
    pub inputs: BTreeMap<String, Vec<JobInput>>,
    /// How files are read.
    #[serde(default)]
    pub reading: Reading,
    /// The snapshot at which input tables are read: a logseq or a time. The default is the newest.
    pub snapshot: Option<String>,
    /// If set, the outputs also become tables called `<name>_<output>`.
    pub name: Option<String>,
}

/// One input of a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobInput {
    /// The handle of an upload.
    Upload(String),
    /// The name of a table.
    Table(String),
}

/// How to read a job's files. Each field corresponds to the command-line flag of the same name. An absent setting is
/// detected from the file.
#[allow(missing_docs)]
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Reading {
    pub encoding: Option<String>,
    pub delimiter: Option<char>,
    pub header_row: Option<u64>,
    pub date_format: Option<String>,
    pub decimal: Option<char>,
    pub types: Vec<(String, String)>,
    pub sheet: Option<String>,
    pub max_line: Option<usize>,
}

/// Names a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JobId {
    /// The job's id, or a prefix of it.
    pub id: String,
}

/// How far a job has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    /// The job is running, or is queued.
    #[default]
    Running,
    /// The job's outputs are committed.
    Done,
    /// The job ended with an error.
    Failed,
    /// The job was stopped, and committed nothing.
    Cancelled,
}

/// What a node knows of a job.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct JobStatus {
    /// The job's id: a hash of everything that determines its outputs.
    pub id: String,
    /// `oppset`, `net`, or `sql` for a statement that wrote a table.
    pub kind: String,
    /// Whether the job is running, or how it ended.
    pub state: JobState,
    /// The name of the phase that the job is in, while it runs.
    pub stage: String,
    /// How many tasks have ended.
    pub tasks_done: u64,
    /// How many tasks are known so far. A later stage may add more.
    pub tasks_total: u64,
    /// How many tasks each node has finished. Only the job's coordinating node has these counts, and they are lost when
    /// that node stops.
    pub nodes: BTreeMap<String, u64>,
    /// The descriptor path to pass to `PollFlightInfo`, to wait for the next change of status.
    pub poll: Vec<String>,
    /// The logseq of the job's commit.
    pub logseq: Option<u64>,
    /// Whether an identical earlier job had already stored the outputs.
    pub reused: bool,
    /// Notes on what was inferred or skipped while reading the job's input files.
    pub notes: Vec<String>,
    /// Possible problems that did not stop the job, and that the caller should check.
    pub warnings: Vec<String>,
    /// The tables that hold the job's outputs.
    pub tables: Vec<String>,
    /// The job's output files. `ListJobs` leaves them out.
    pub outputs: Vec<JobOutput>,
    /// Why the job failed.
    pub error: Option<JobError>,
}

/// A file that a job made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobOutput {
    /// The file's path, relative to a folder of the job's outputs.
    pub path: String,
    /// The id of the artifact that represents the file in the store.
    pub id: String,
    /// The size in bytes.
    pub bytes: u64,
    /// The number of rows, if the file is Parquet.
    pub rows: Option<u64>,
}

/// Why a job failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobError {
    /// The name of a gRPC status code, such as `InvalidArgument`.
    pub code: String,
    /// What went wrong.
    pub message: String,
}

impl JobState {
    /// The state's name in JSON.
    pub fn name(self) -> &'static str {
        ["running", "done", "failed", "cancelled"][self as usize]
    }
}

/// The name of a status code in [`JobError::code`]. Clients match on these names, so they must not change.
fn code_name(code: Code) -> &'static str {
    match code {
        Code::Ok => "Ok",
        Code::Cancelled => "Cancelled",
        Code::Unknown => "Unknown",
        Code::InvalidArgument => "InvalidArgument",
        Code::DeadlineExceeded => "DeadlineExceeded",
        Code::NotFound => "NotFound",
        Code::AlreadyExists => "AlreadyExists",
        Code::PermissionDenied => "PermissionDenied",
        Code::ResourceExhausted => "ResourceExhausted",
        Code::FailedPrecondition => "FailedPrecondition",
        Code::Aborted => "Aborted",
        Code::OutOfRange => "OutOfRange",
        Code::Unimplemented => "Unimplemented",
        Code::Internal => "Internal",
        Code::Unavailable => "Unavailable",
        Code::DataLoss => "DataLoss",
        Code::Unauthenticated => "Unauthenticated",
    }
}

impl From<tonic::Status> for JobError {
    fn from(status: tonic::Status) -> Self {
        Self { code: code_name(status.code()).to_owned(), message: status.message().to_owned() }
    }
}

impl From<JobError> for tonic::Status {
    fn from(error: JobError) -> Self {
        let code = (1..=16).map(Code::from).find(|code| code_name(*code) == error.code);
        Self::new(code.unwrap_or(Code::Unknown), error.message)
    }
}
