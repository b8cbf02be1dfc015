//! A commit that depends on what the store holds.
//!
//! A transaction is a function from the newest state to some records. It runs while its write is fitted onto the log,
//! and again whenever another write has touched what it read, so no commit lies between its reads and its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use backsight_key::record;
use bytes::Bytes;
use parking_lot::Mutex;

use super::{Basis, Content, Draft, Identity, Load, LoadDraft, Loaded, Record, parse_ref};
use crate::format::{ContentRef, Write};
use crate::limits::MAX_MEMO_BYTES;
use crate::versions::{NEVER, Versions};
use crate::{Family, Logseq, Result, Store, StoreError, TypeRef};

/// An artifact as a transaction reads and writes it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Noted {
    /// A JSON object in canonical form, or empty for none.
    pub attrs: String,
    /// What transactions remember about it. No query sees it, and it lasts until the artifact is deleted.
    pub memo: Bytes,
}

/// Reads the newest state, without its own writes, and gathers one commit. Its methods block.
pub struct Transaction<'a> {
    basis: &'a Basis<'a>,
    reads: Reads,
    load: Load,
}

/// The nodes that were looked up in each family.
type Reads = BTreeSet<(Family, String)>;

impl Store {
    /// Commits what `work` writes, as if no other writer were running. If it writes nothing there is no commit.
    #[tracing::instrument(name = "commit", skip_all)]
    pub async fn transact(
        &self,
        message: &str,
        work: impl Fn(&mut Transaction<'_>) -> Result<()> + Send + 'static,
    ) -> Result<Loaded> {
        let (store, message, last) = (self.clone(), message.to_owned(), Arc::<Mutex<Fitted>>::default());
        let draft = Conditional { store, message, work, kept: None, last: Arc::clone(&last) };
        let committed = super::commit(self, draft, self.now()).await;
        let Fitted { onto, rows } = *last.lock();
        match (committed, rows) {
            (Err(StoreError::Exists(_)), Some(0)) => Ok(Loaded { logseq: onto, commits: 0, rows: 0 }),
            (committed, rows) => Ok(Loaded { logseq: committed?, commits: 1, rows: rows.unwrap_or(0) }),
        }
    }
}

impl Transaction<'_> {
    /// The visible artifact with this id.
    pub fn artifact(&mut self, id: &str) -> Result<Option<Noted>> {
        let (mut versions, mut found) = (self.newest_first(Family::Artifacts, id)?, None);
        // A load writes no memo, so that of the version before it still holds.
        while let Some(version) = versions.next()?.filter(|version| !version.row.tombstone) {
            let attrs = || String::from_utf8_lossy(version.row.attrs).into_owned();
            let noted = found.get_or_insert_with(|| Noted { attrs: attrs(), memo: Bytes::new() });
            noted.memo = parse_ref(version.row.annex)?.memo;
            if !noted.memo.is_empty() {
                break;
            }
        }
        Ok(found)
    }

    /// The ends of the visible edges from `node` that have this type and no role.
    pub fn successors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        self.far_ends(Family::Edges, node, type_name)
    }

    /// The starts of the visible edges to `node` that have this type and no role.
    pub fn predecessors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        self.far_ends(Family::ReverseEdges, node, type_name)
    }

    /// Writes a version of an artifact.
    pub fn put_artifact(&mut self, id: &str, type_name: &str, noted: &Noted) -> Result<()> {
        if noted.memo.len() > MAX_MEMO_BYTES {
            return Err(StoreError::Refused(format!("what is remembered about `{id}` may have at most 16 MiB")));
        }
        self.load.push(Record {
            identity: Identity::Artifact { id },
            type_ref: TypeRef::Name(type_name),
            delete: false,
            attrs: &noted.attrs,
            content: Some(&Content::new(&ContentRef { memo: noted.memo.clone(), ..ContentRef::default() })),
        })
    }

    /// Writes a version or the tombstone of an edge with no role.
    pub fn put_edge(&mut self, [from, type_name, to]: [&str; 3], delete: bool) -> Result<()> {
        let (identity, type_ref) = (Identity::Edge { from, to, role: "" }, TypeRef::Name(type_name));
        self.load.push(Record { identity, type_ref, delete, attrs: "", content: None })
    }

    fn far_ends(&mut self, family: Family, node: &str, type_name: &str) -> Result<Vec<String>> {
        let (mut versions, mut ends) = (self.newest_first(family, node)?, Vec::new());
        let manifest = self.basis.manifest;
        let tag = manifest.catalog.tag_of(type_name, manifest.logseq).map(|tag| tag.0);
        while let Some(version) = versions.next()? {
            let key = record::parse(version.row.key)?;
            if version.is_visible_at(manifest.logseq.0) && Some(key.edge_type) == tag && key.role.is_empty() {
                ends.push(String::from_utf8_lossy(&key.far).into_owned());
            }
        }
        ends.reverse();
        Ok(ends)
    }

    fn newest_first(&mut self, family: Family, node: &str) -> Result<Versions> {
        self.reads.insert((family, node.to_owned()));
        versions_after(self.basis, Logseq(0), family, node)
    }
}

/// The rows at a node that are newer than `base`, last first.
fn versions_after(basis: &Basis<'_>, base: Logseq, family: Family, node: &str) -> Result<Versions> {
    let runs = basis.manifest.runs(family.in_shard(basis.manifest.shards.route(node.as_bytes())));
    let runs = runs.iter().filter(|run| run.last > base.0);
    let (mut versions, mut prefix) = (Versions::new(runs, &basis.seek, base.next().0..=NEVER, true), Vec::new());
    record::write_node_prefix(&mut prefix, family.key_kind(), node.as_bytes());
    versions.seek_probe(&prefix)?;
    Ok(versions)
}

struct Conditional<W> {
    store: Store,
    message: String,
    work: W,
    kept: Option<Attempt>,
    last: Arc<Mutex<Fitted>>,
}

/// What the last fitting came to.
#[derive(Clone, Copy, Default)]
struct Fitted {
    onto: Logseq,
    /// What the work wrote, unless it failed.
    rows: Option<u64>,
}

/// What the work wrote, which is right for as long as nothing newer than `base` is among its reads.
struct Attempt {
    base: Logseq,
    reads: Reads,
    draft: LoadDraft,
}

impl Attempt {
    fn holds(&self, basis: &Basis<'_>) -> Result<bool> {
        for (family, node) in &self.reads {
            if versions_after(basis, self.base, *family, node)?.next()?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl<W: Fn(&mut Transaction<'_>) -> Result<()> + Send + 'static> Draft for Conditional<W> {
    fn fit(&mut self, basis: &Basis<'_>) -> Result<Write> {
        let logseq = basis.manifest.logseq;
        *self.last.lock() = Fitted { onto: logseq, rows: None };
        let mut attempt = match self.kept.take() {
            Some(attempt) if attempt.holds(basis)? => attempt,
            _ => {
                let load = self.store.begin_load(&self.message, false)?;
                let mut transaction = Transaction { basis, reads: Reads::new(), load };
                (self.work)(&mut transaction)?;
                Attempt { base: logseq, reads: transaction.reads, draft: transaction.load.draft }
            }
        };
        self.last.lock().rows = Some(attempt.draft.rows);
        if attempt.draft.rows == 0 {
            // A refusal takes no logseq, and stands only once the writes that were fitted before it have landed.
            return Err(StoreError::Exists("there is nothing to change".into()));
        }
        let write = attempt.draft.fit(basis);
        self.kept = basis.settled.then_some(Attempt { base: logseq, ..attempt });
        write
    }
}
