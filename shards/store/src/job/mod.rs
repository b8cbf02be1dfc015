//! What a batch job keeps in the store.
//!
//! ```text
//! Upload ──▶ tasks ◀──▶ Spill         none of these is in the log, and a sweep removes what a crash leaves
//!              │
//!           Content ──▶ JobCommit     outputs, tables, lineage and the job's record, all at once
//! ```

mod commit;
mod spill;
mod upload;

use std::sync::Arc;

use arrow::datatypes::Schema;
use backsight_key::record;
use bytes::Bytes;
pub use commit::{JobCommit, JobInput, NewJob, Output, OutputTable};
pub use spill::Spill;
pub use upload::Upload;

use crate::backend::Backend;
use crate::contents::parse_ref;
use crate::format::ContentRef;
use crate::segment::Caching;
use crate::table::{schema, storable_schema};
use crate::versions::{ALL_TIME, Versions, all_keys};
use crate::{Content, Family, Logseq, Result, Snapshot, StoreError, Uncommitted};

const PREFIX: &str = "job:";

fn artifact_id(job: &str) -> String {
    format!("{PREFIX}{job}")
}

/// A job that was committed.
#[derive(Clone, Debug)]
pub struct StoredJob {
    /// Its id, without `job:`.
    pub id: String,
    /// The logseq of the commit that stored the job.
    pub logseq: Logseq,
    /// The attrs of its artifact.
    pub attrs: String,
    /// The file that describes the job's run, which is the content of the job's artifact. `None` if the job is a SQL
    /// statement that wrote a table.
    pub record: Option<Content>,
}

impl StoredJob {
    /// The `kind` attribute of the job's artifact.
    pub fn kind(&self) -> String {
        let attrs = serde_json::from_str::<serde_json::Value>(&self.attrs).unwrap_or_default();
        attrs["kind"].as_str().unwrap_or_default().to_owned()
    }
}

impl Snapshot {
    /// The names of the tables that hold outputs of a job.
    pub fn tables_of_job(&self, id: &str) -> Vec<String> {
        let label = format!("{}/", artifact_id(id));
        self.tables()
            .filter(|table| table.parts.iter().any(|part| part.label.starts_with(&label)))
            .map(|table| table.name)
            .collect()
    }

    /// The jobs whose ids start with `prefix`, oldest first.
    pub async fn jobs(&self, prefix: &str) -> Result<Vec<StoredJob>> {
        let manifest = Arc::clone(&self.manifest);
        let at = self.logseq().0;
        let start = artifact_id(prefix);
        let find = move |backend: &Backend| {
            let mut jobs = Vec::new();
            let mut first = Vec::new();
            let fetch = backend.segments.fetch(Caching::Keep);
            record::write_artifact(&mut first, start.as_bytes());
            // Drop the key's terminator, so that `first` sorts before the key of every id with this prefix.
            first.pop();
            for shard in manifest.shards.iter() {
                let mut versions =
                    Versions::new(manifest.runs(Family::Artifacts.in_shard(shard)), &fetch, ALL_TIME, false);
                versions.seek(&all_keys().after(&first), None)?;
                while let Some(version) = versions.next()? {
                    let row = version.row;
                    let id = record::parse(version.row.key)?.near;
                    if !id.starts_with(start.as_bytes()) {
                        break;
                    }
                    let content = parse_ref(row.annex)?;
                    if content.is_lineage && version.is_visible_at(at) {
                        jobs.push(StoredJob {
                            id: String::from_utf8_lossy(&id[PREFIX.len()..]).into_owned(),
                            logseq: Logseq(row.logseq),
                            attrs: String::from_utf8_lossy(row.attrs).into_owned(),
                            record: (!content.name.is_empty()).then(|| Content::new(&content)),
                        });
                    }
                }
            }
            jobs.sort_by_key(|job| job.logseq);
            Ok(jobs)
        };
        self.backend().blocking(find).await
    }

    /// The content that a file's artifact had after commit `at`. Fails if that content has expired.
    pub async fn file(&self, id: &str, at: Logseq) -> Result<Content> {
        self.store.contents().find(Arc::clone(&self.manifest), id, at).await
    }
}

impl Uncommitted {
    /// Stores a Parquet file with these columns as a content. The file is stored whole, as a part, so that a table can
    /// use it without copying it.
    pub async fn put_parquet(&self, file: Bytes, columns: &Schema) -> Result<Content> {
        let columns = storable_schema(columns)?;
        let part = self.put_part(file, &columns, &[]).await?;
        Ok(Content::new(&ContentRef {
            name: part.file.clone(),
            bytes: part.bytes,
            sha256: hex::decode(&part.sha256).map_err(|error| StoreError::damaged(part.path(), error))?,
            part_schema: schema::encode(&columns)?,
            part: Some(part),
            ..ContentRef::default()
        }))
    }
}
