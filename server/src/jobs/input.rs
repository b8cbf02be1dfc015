//! Resolves the upload handles and table names in a job's request to stored files that any node can read.

use std::collections::BTreeMap;

use backsight_intake::ReadOptions;
use backsight_planner::{find_table, resolve};
use backsight_proto::flight::{self, JobRequest, Reading};
use backsight_store::job::JobInput;
use backsight_store::{Content, Snapshot, Store};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::InputRole;
use crate::{Error, Result, values};

/// The most inputs of one kind, such as `ledger` or `orders`, that a job may have.
pub(super) const MAX_INPUTS: usize = 10_000;

/// One file, or one part of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct InputFile {
    /// The name that error messages use.
    pub name: String,
    pub stored: InputLocation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum InputLocation {
    File(Content),
    Part { snapshot: u64, table: String, number: u64 },
}

/// The name and the hash of an input file. Both affect the rows that are read from the file, so both are hashed into
/// the job's id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    name: String,
    id: String,
}

/// Maps each kind of input (its *role*, such as `ledger`) to the job's inputs of that kind. Each input is a list of
/// files: an upload is a single file, and a table has a file for each of its parts.
pub(super) type ByRole<T> = BTreeMap<String, Vec<Vec<T>>>;

#[derive(Default)]
pub(super) struct Inputs {
    pub sources: ByRole<InputFile>,
    pub fingerprints: ByRole<Fingerprint>,
    pub lineage: Vec<(String, JobInput)>,
}

impl Inputs {
    pub(super) async fn resolve(store: &Store, request: &JobRequest, roles: &[InputRole]) -> Result<Self> {
        check_roles(request, roles)?;
        let snapshot = request.snapshot.as_deref().map(values::snapshot).transpose();
        let snapshot = resolve(store, snapshot.map_err(|advice| Error::mistake("snapshot", advice))?).await?;
        let mut inputs = Self::default();
        let given = request
            .inputs
            .iter()
            .flat_map(|(role, inputs)| inputs.iter().map(move |input| (role, input)))
            .collect_vec();
        for (role, input) in given {
            let found = find_files(store, &snapshot, input).await?;
            let mut sources = Vec::new();
            let mut fingerprints = Vec::new();
            for FoundFile { name, id, stored, lineage } in found {
                sources.push(InputFile { name: name.clone(), stored });
                fingerprints.push(Fingerprint { name, id });
                inputs.lineage.push((role.clone(), lineage));
            }
            inputs.sources.entry(role.clone()).or_default().push(sources);
            inputs.fingerprints.entry(role.clone()).or_default().push(fingerprints);
        }
        Ok(inputs)
    }

    /// Returns the job's inputs of the kind `role`, such as `ledger`, each as a list of its files.
    pub(super) fn of(&self, role: &str) -> &[Vec<InputFile>] {
        self.sources.get(role).map_or(&[], Vec::as_slice)
    }
}

/// What is known about one input file. The fields are later divided among an [`InputFile`] (to read the file), a
/// [`Fingerprint`] (for the job's id) and the job's lineage.
struct FoundFile {
    name: String,
    id: String,
    stored: InputLocation,
    lineage: JobInput,
}

/// The one file of an upload, or the parts of a table at `snapshot`.
async fn find_files(store: &Store, snapshot: &Snapshot, input: &flight::JobInput) -> Result<Vec<FoundFile>> {
    match input {
        flight::JobInput::Upload(handle) => {
            let upload = store.contents().upload(handle).await?;
            Ok(vec![FoundFile {
                name: upload.name.clone(),
                id: upload.content.file_id(),
                stored: InputLocation::File(upload.content.clone()),
                lineage: JobInput::File(upload),
            }])
        }
        flight::JobInput::Table(name) => {
            let table = find_table(snapshot, name)?;
            let files = table.parts.iter().map(|part| FoundFile {
                name: table.part_id(part),
                id: format!("sha256:{}", part.sha256),
                stored: InputLocation::Part {
                    snapshot: snapshot.logseq().0,
                    table: table.name.clone(),
                    number: part.number,
                },
                lineage: JobInput::Part(table.part_id(part)),
            });
            Ok(files.collect())
        }
    }
}

fn check_roles(request: &JobRequest, roles: &[InputRole]) -> Result<()> {
    if let Some(unknown) = request.inputs.keys().find(|given| roles.iter().all(|role| role.name != *given)) {
        let known = roles.iter().map(|role| role.name).join(", ");
        return Err(Error::Mistake(format!("inputs: there is no role `{unknown:.100}`; the roles are {known}")));
    }
    for InputRole { name, count } in roles {
        let given = request.inputs.get(*name).map_or(0, Vec::len);
        if !count.contains(&given) {
            return Err(Error::Mistake(format!(
                "inputs: `{name}` takes {} to {} of them, not {given}",
                count.start(),
                count.end()
            )));
        }
    }
    Ok(())
}

pub(crate) fn read_options(reading: &Reading) -> ReadOptions {
    let Reading { encoding, delimiter, header_row, date_format, decimal, types, sheet, max_line } = reading.clone();
    let default = ReadOptions::default();
    let max_line_bytes = max_line.unwrap_or(default.max_line_bytes);
    ReadOptions { encoding, delimiter, header_row, date_format, decimal, types, sheet, max_line_bytes, ..default }
}
