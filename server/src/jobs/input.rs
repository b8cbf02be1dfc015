//! A job's inputs: from the handles and names in a request to files that any node can read.

use std::collections::BTreeMap;

use backsight_intake::ReadOptions;
use backsight_planner::{find_table, resolve};
use backsight_proto::flight::{self, JobRequest, Reading};
use backsight_store::job::JobInput;
use backsight_store::{Content, Store};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::Role;
use crate::{Error, Result, values};

/// Inputs of one role.
pub(super) const MAX_INPUTS: usize = 10_000;

/// One file, or one part of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Source {
    /// What messages call it.
    pub name: String,
    pub stored: Stored,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Stored {
    File(Content),
    Part { snapshot: u64, table: String, number: u64 },
}

/// What decides the rows of a source, and so goes into the job's id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    name: String,
    id: String,
}

/// By role, each file or table as its sources.
pub(super) type ByRole<T> = BTreeMap<String, Vec<Vec<T>>>;

#[derive(Default)]
pub(super) struct Inputs {
    pub sources: ByRole<Source>,
    pub fingerprints: ByRole<Fingerprint>,
    pub lineage: Vec<(String, JobInput)>,
}

impl Inputs {
    pub(super) async fn resolve(store: &Store, request: &JobRequest, roles: &[Role]) -> Result<Self> {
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
            let mut found = Vec::new();
            match input {
                flight::JobInput::Upload(handle) => {
                    let upload = store.contents().upload(handle).await?;
                    found.push((
                        upload.name.clone(),
                        upload.content.file_id(),
                        Stored::File(upload.content.clone()),
                        JobInput::File(upload),
                    ));
                }
                flight::JobInput::Table(name) => {
                    let table = find_table(&snapshot, name)?;
                    for part in &table.parts {
                        let stored = Stored::Part {
                            snapshot: snapshot.logseq().0,
                            table: table.name.clone(),
                            number: part.number,
                        };
                        found.push((
                            table.part_id(part),
                            format!("sha256:{}", part.sha256),
                            stored,
                            JobInput::Part(table.part_id(part)),
                        ));
                    }
                }
            }
            let (mut sources, mut fingerprints) = (Vec::new(), Vec::new());
            for (name, id, stored, lineage) in found {
                sources.push(Source { name: name.clone(), stored });
                fingerprints.push(Fingerprint { name, id });
                inputs.lineage.push((role.clone(), lineage));
            }
            inputs.sources.entry(role.clone()).or_default().push(sources);
            inputs.fingerprints.entry(role.clone()).or_default().push(fingerprints);
        }
        Ok(inputs)
    }

    /// The files and tables of a role.
    pub(super) fn of(&self, role: &str) -> &[Vec<Source>] {
        self.sources.get(role).map_or(&[], Vec::as_slice)
    }
}

fn check_roles(request: &JobRequest, roles: &[Role]) -> Result<()> {
    if let Some(unknown) = request.inputs.keys().find(|given| roles.iter().all(|role| role.name != *given)) {
        let known = roles.iter().map(|role| role.name).join(", ");
        return Err(Error::Mistake(format!("inputs: there is no role `{unknown:.100}`; the roles are {known}")));
    }
    for Role { name, count } in roles {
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
