//! Loads: bulk writes of artifacts and edges. A [`Load`] validates each record and spools it until the commit.

use super::lineage::is_shaped_like_lineage;
use super::pending_load::PendingLoad;
use super::spool::Spooled;
use crate::format::Counts;
use crate::limits::{MAX_ATTRS_BYTES, MAX_COMMITS_PER_LOAD, check_name};
use crate::{Committer, Content, ContentWriter, Logseq, Result, StoreError, TypeRef, Uncommitted};

/// Identifies the artifact or edge that a record writes. An edge is identified by these fields together with its type,
/// which is in `Record::type_ref`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Identity<'a> {
    Artifact { id: &'a str },
    Edge { from: &'a str, to: &'a str, role: &'a str },
}

/// A version or a tombstone to commit.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// The artifact or edge.
    pub identity: Identity<'a>,
    /// The record's type. It is ignored for the tombstone of an artifact.
    pub type_ref: TypeRef<'a>,
    /// Whether it is a tombstone, which has no attrs or content.
    pub delete: bool,
    /// A JSON object in canonical form, or empty for none.
    pub attrs: &'a str,
    /// An artifact's content.
    pub content: Option<&'a Content>,
}

/// What a load committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loaded {
    /// The logseq of the load's last commit, or the store's newest logseq if the load had no rows.
    pub logseq: Logseq,
    /// How many commits it made.
    pub commits: u64,
    /// How many rows it was given.
    pub rows: u64,
}

/// A bulk write of artifacts and edges that is being built. It makes one or more commits, which succeed or fail
/// together. Dropping the load commits nothing.
pub struct Load {
    files: Uncommitted,
    pub(super) pending: PendingLoad,
}

impl Committer {
    /// Begins a load. With `cascade`, deleting an artifact also deletes the edges that start or end at it.
    pub fn begin_load(&self, message: &str, cascade: bool) -> Result<Load> {
        if !message.is_empty() {
            check_name("a commit message", message)?;
        }
        let pending = PendingLoad::new(self.log.known().shards, &self.backend.settings.sizes, message, cascade);
        Ok(Load { files: Uncommitted::of(self), pending })
    }
}

impl Load {
    /// Makes the next record begin a new commit.
    pub fn end_commit(&mut self) {
        self.pending.commit_is_open = false;
    }

    /// Starts writing a content: a file that an artifact of this load can carry.
    pub fn content(&self) -> ContentWriter {
        ContentWriter::new(&self.files)
    }

    /// Adds a record. If a commit has several records with the same key, the last one wins. This call may block on a
    /// temporary file.
    #[inline]
    pub fn push(&mut self, record: Record<'_>) -> Result<()> {
        self.pending.may_touch_lineage |= match record.identity {
            Identity::Artifact { id } => is_shaped_like_lineage(id.as_bytes()),
            Identity::Edge { from, to, .. } => [from, to].iter().all(|id| is_shaped_like_lineage(id.as_bytes())),
        };
        self.pending.push(record)
    }

    /// Commits. On success the records are durable, and visible on every node.
    #[tracing::instrument(name = "commit", skip_all, fields(rows = self.pending.rows))]
    pub async fn commit(self) -> Result<Loaded> {
        let commits = self.pending.counts.len() as u64;
        let rows = self.pending.rows;
        let logseq = match rows {
            0 => self.files.committer().log.latest().await?.logseq,
            _ => super::commit(&self.files, self.pending).await?,
        };
        Ok(Loaded { logseq, commits, rows })
    }
}

impl PendingLoad {
    #[inline]
    pub(crate) fn push(&mut self, record: Record<'_>) -> Result<()> {
        check(&record)?;
        if !self.commit_is_open {
            if self.counts.len() == MAX_COMMITS_PER_LOAD as usize {
                return Err(StoreError::Refused(format!("a load may make at most {MAX_COMMITS_PER_LOAD} commits")));
            }
            self.counts.push(Counts::default());
            self.commit_is_open = true;
        }
        let commit = self.counts.len() - 1;
        let is_artifact = matches!(record.identity, Identity::Artifact { .. });
        let mut spooled = Spooled { logseq: commit as u64, tombstone: record.delete, ..Spooled::default() };
        if !(is_artifact && record.delete) {
            spooled.type_use = self.types.note(record.type_ref, commit as u32)?;
        }
        if !record.delete {
            spooled.attrs = if record.attrs == "{}" { b"" } else { record.attrs.as_bytes() };
            spooled.annex = record.content.map_or(&[], Content::annex);
        }
        self.rows += 1;
        *self.counts[commit].of(is_artifact, record.delete) += 1;
        match record.identity {
            Identity::Artifact { id } => self.spool.push_artifact(&Spooled { from: id.as_bytes(), ..spooled }),
            Identity::Edge { from, to, role } => {
                let [from, to, role] = [from, to, role].map(str::as_bytes);
                self.spool.push_edge(&Spooled { from, to, role, ..spooled })
            }
        }
    }
}

#[inline]
fn check(record: &Record<'_>) -> Result<()> {
    if record.attrs.len() > MAX_ATTRS_BYTES {
        let bytes = record.attrs.len();
        return Err(StoreError::Refused(format!("attrs may have at most 1 MiB, and these have {bytes} bytes")));
    }
    match record.identity {
        Identity::Artifact { id } => check_name("an id", id),
        Identity::Edge { .. } if record.content.is_some() => Err(StoreError::Refused("an edge has no content".into())),
        Identity::Edge { from, to, role } => {
            check_name("an edge's from", from)?;
            check_name("an edge's to", to)?;
            if role.is_empty() { Ok(()) } else { check_name("a role", role) }
        }
    }
}
