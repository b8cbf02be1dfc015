//! The single commit that ends a job. It stores the job's artifact, its lineage, and the tables of its outputs.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::datatypes::{DataType, Field, Schema};
use object_store::path::Path;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{PREFIX, Upload, artifact_id};
use crate::format::Write;
use crate::read::ArtifactVersion;
use crate::table::{Mode, Part, TableChange, part_id, ranges, schema};
use crate::write::{self, Lineage, PendingWrite, RebaseContext};
use crate::{Content, Logseq, Result, Snapshot, StoreError, Uncommitted};

/// What a job read.
#[derive(Clone, Debug)]
pub enum JobInput {
    /// A file.
    File(Upload),
    /// The artifact of a table's part.
    Part(String),
}

/// A file that a job made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Output {
    /// The file's path, relative to a folder that holds the job's outputs.
    pub path: String,
    /// A reference to the file's stored bytes.
    pub content: Content,
}

/// A job that has just run.
#[derive(Debug)]
pub struct NewJob {
    /// The attrs of the job's artifact: a JSON object in canonical form.
    pub attrs: String,
    /// The file that describes this run of the job. It is stored as the content of the job's artifact.
    pub record: Content,
    /// The job's inputs, each with its role.
    pub inputs: Vec<(String, JobInput)>,
    /// The files that the job made.
    pub outputs: Vec<Output>,
    /// Set if the job was run before but that run's outputs are gone. It is the logseq of the earlier run's commit,
    /// which this run replaces.
    pub replaces: Option<Logseq>,
}

/// A table whose parts are outputs of a job. The table refers to the output files instead of copying them.
#[derive(Debug)]
pub struct OutputTable {
    /// The table's name. If another job made a table with this name, the new table replaces it. If `parts` is empty,
    /// the existing table is dropped and none is created.
    pub name: String,
    /// The table's parts: outputs from [`Uncommitted::put_parquet`], all with the same columns. Each is paired with the
    /// value that its rows get in the extra column that `numbered_by` names.
    pub parts: Vec<(Output, i64)>,
    /// If set, the name of an extra first column that is not stored in the files. In each part, the column holds the
    /// `i64` that the part is paired with in `parts`.
    pub numbered_by: Option<&'static str>,
}

/// One commit that stores a job that has just run, creates tables from a job's outputs, or does both.
#[derive(Debug)]
pub struct JobCommit {
    /// The job's id, without `job:`.
    pub id: String,
    /// The job to store. `None` if the job is stored already, and the commit only changes its tables.
    pub job: Option<NewJob>,
    /// The tables to create from the job's outputs.
    pub tables: Vec<OutputTable>,
    /// The commit message.
    pub message: String,
}

impl OutputTable {
    /// Fails if `name` is not a valid table name, belongs to a table that no job made, or differs from an existing
    /// table's name only in letter case.
    pub fn check_name(snapshot: &Snapshot, name: &str) -> Result<()> {
        TableChange::begin(name, Mode::Replace, Arc::new(Schema::empty()))?;
        if let Some(other) = snapshot.tables().find(|table| table.name != name && table.name.eq_ignore_ascii_case(name))
        {
            return Err(StoreError::Refused(format!(
                "there is a table `{}`, and SQL could not tell `{name}` from it; spell the job's name alike, or give another",
                other.name
            )));
        }
        check_replaceable(name, snapshot.table(name).map(|table| table.parts).as_deref())
    }

    /// Whether the snapshot already has this table with exactly these parts.
    pub fn is_in(&self, snapshot: &Snapshot, job: &str) -> bool {
        let parts = snapshot.table(&self.name).map(|table| table.parts).unwrap_or_default();
        parts.iter().map(|part| part.label.clone()).eq(self.parts.iter().map(|(output, _)| label(job, output)))
    }

    fn change(&self, job: &str) -> Result<TableChange> {
        let Some((first, _)) = self.parts.first() else {
            return TableChange::begin(&self.name, Mode::Drop, Arc::new(Schema::empty()));
        };
        let stored = schema::decode(&first.content.stored().part_schema)?;
        let number = self.numbered_by.map(|name| Arc::new(Field::new(name, DataType::Int64, true)));
        let columns = Schema::new(Vec::from_iter(number.into_iter().chain(stored.fields().iter().cloned())));
        let part = |(output, number): &(Output, i64)| {
            let no_part =
                || StoreError::damaged(artifact_id(job), format_args!("{} is not stored as a part", output.path));
            let mut part = Part { label: label(job, output), ..output.content.stored().part.ok_or_else(no_part)? };
            if self.numbered_by.is_some() {
                part.ranges.insert(0, ranges::of_constant(&(Arc::new(Int64Array::from(vec![*number])) as ArrayRef)));
            }
            Ok(part)
        };
        let change = TableChange::begin(&self.name, Mode::Replace, schema::storable_schema(&columns)?)?;
        Ok(TableChange { parts: self.parts.iter().map(part).collect::<Result<_>>()?, ..change })
    }
}

fn label(job: &str, output: &Output) -> String {
    format!("{PREFIX}{job}/{}", output.path)
}

fn check_replaceable(name: &str, parts: Option<&[Arc<Part>]>) -> Result<()> {
    match parts {
        Some(parts) if parts.is_empty() || !parts.iter().all(|part| part.label.starts_with(PREFIX)) => {
            Err(StoreError::Refused(format!(
                "there is a table `{name}` with rows that no job made; drop it, or give the job another name"
            )))
        }
        _ => Ok(()),
    }
}

impl JobCommit {
    /// Makes the commit. A new job's outputs are in `files`, and are removed if the commit fails.
    ///
    /// If another node has committed the job meanwhile, this fails with [`StoreError::Conflict`].
    #[tracing::instrument(name = "commit_job", skip_all, fields(job = self.id))]
    pub async fn commit(self, files: &Uncommitted) -> Result<Logseq> {
        let changes = self.tables.iter().map(|table| table.change(&self.id)).collect::<Result<_>>()?;
        write::commit(files, PendingJob { commit: self, changes }).await
    }
}

struct PendingJob {
    commit: JobCommit,
    changes: Vec<TableChange>,
}

impl PendingWrite for PendingJob {
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
        let manifest = context.manifest;
        let id = artifact_id(&self.commit.id);
        let mut lineage = Lineage::new(context, &self.commit.message)?;
        if let Some(job) = &self.commit.job {
            let stored = ArtifactVersion::find(manifest, &context.seek, &id, manifest.logseq)?;
            if stored.filter(|stored| stored.content.is_lineage).map(|stored| stored.logseq) != job.replaces {
                return Err(StoreError::Conflict(format!("`{id}` has been committed by another node")));
            }
            job.describe(&id, &mut lineage)?;
        }
        let mut tables = Vec::new();
        for (change, table) in self.changes.iter().zip(&self.commit.tables) {
            let existing = manifest.tables.at(&change.table, manifest.logseq).map(|(_, parts)| parts);
            check_replaceable(&change.table, existing.as_deref())?;
            if existing.is_some() || change.mode != Mode::Drop {
                let edit = change.edit(manifest, &mut lineage)?;
                for (part, (output, _)) in edit.added.iter().zip(&table.parts) {
                    lineage.edge([&id, "produced", &part_id(&edit.name, part.number)], &output.path, false)?;
                }
                tables.push(edit);
            }
        }
        Ok(Write { tables, ..lineage.rebase(context)? })
    }

    fn other_files(&self) -> Vec<(Path, bool)> {
        let Some(job) = &self.commit.job else {
            return self.changes.iter().flat_map(|change| &change.parts).map(|part| (part.path(), true)).collect();
        };
        let mut files = Vec::new();
        for (_, input) in &job.inputs {
            if let JobInput::File(upload) = input {
                files.extend(upload.content.stored().paths().map(|path| (path, !upload.is_new)));
            }
        }
        files
    }
}

impl NewJob {
    fn describe(&self, id: &str, lineage: &mut Lineage) -> Result<()> {
        let file = |lineage: &mut Lineage, name: &str, content: &Content| {
            let attrs = json!({"bytes": content.bytes(), "name": name}).to_string();
            lineage.artifact(&content.file_id(), "file", Some(&attrs), Some(content))
        };
        lineage.artifact(id, "job", Some(&self.attrs), Some(&self.record))?;
        for (role, input) in &self.inputs {
            let from = match input {
                JobInput::File(upload) if upload.is_new => {
                    file(lineage, &upload.name, &upload.content).map(|()| upload.content.file_id())?
                }
                JobInput::File(upload) => upload.content.file_id(),
                JobInput::Part(id) => id.clone(),
            };
            lineage.edge([&from, "input_of", id], role, false)?;
        }
        for Output { path, content } in &self.outputs {
            file(lineage, path, content)?;
            lineage.edge([id, "produced", &content.file_id()], path, false)?;
        }
        Ok(())
    }
}
