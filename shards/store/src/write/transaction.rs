//! Transactions: commits that depend on what the store holds.
//!
//! A transaction is a function from the newest state to some records. The function runs when the write is rebased, and
//! again whenever another write has touched what it read. So its reads are still current when it commits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use backsight_key::record;
use bytes::Bytes;

use super::{Identity, Load, Loaded, PendingLoad, PendingWrite, RebaseContext, Record};
use crate::contents::parse_ref;
use crate::format::{ContentRef, Write};
use crate::limits::MAX_MEMO_BYTES;
use crate::versions::{NEVER, Versions};
use crate::{Committer, Content, Family, Logseq, Result, StoreError, TypeRef, Uncommitted};

/// An artifact as a transaction reads and writes it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ArtifactState {
    /// A JSON object in canonical form, or empty for none.
    pub attrs: String,
    /// Private state that transactions keep with the artifact. No query sees a memo, and it lasts until the artifact is
    /// deleted.
    pub memo: Bytes,
}

/// Reads the newest state and collects the records of one commit. Reads do not see the transaction's own writes. The
/// methods block.
pub struct Transaction<'a> {
    context: &'a RebaseContext<'a>,
    reads: Reads,
    load: Load,
}

/// The look-ups that a transaction made. Each is a kind of record (artifacts, edges or reverse edges) and the artifact
/// id that was looked up.
type Reads = BTreeSet<(Family, String)>;

impl Committer {
    /// Commits what `work` writes, as if no other writer were running. If it writes nothing there is no commit.
    #[tracing::instrument(name = "commit", skip_all)]
    pub async fn transact(
        &self,
        message: &str,
        work: impl Fn(&mut Transaction<'_>) -> Result<()> + Send + 'static,
    ) -> Result<Loaded> {
        let rows = Arc::<AtomicU64>::default();
        let pending = PendingTransaction { message: message.to_owned(), work, kept: None, rows: Arc::clone(&rows) };
        let logseq = super::commit(&Uncommitted::of(self), pending).await?;
        let rows = rows.load(SeqCst);
        if rows == 0 {
            self.make_durable().await?;
        }
        Ok(Loaded { logseq, commits: rows.min(1), rows })
    }
}

impl Transaction<'_> {
    /// The visible artifact with this id.
    pub fn artifact(&mut self, id: &str) -> Result<Option<ArtifactState>> {
        let mut versions = self.newest_first(Family::Artifacts, id)?;
        let mut found = None;
        // The memo (state that only transactions see) is never written by a load. So if a load wrote the newest
        // version, keep reading older versions to find the memo.
        while let Some(version) = versions.next()?.filter(|version| !version.row.tombstone) {
            let attrs = || String::from_utf8_lossy(version.row.attrs).into_owned();
            let state = found.get_or_insert_with(|| ArtifactState { attrs: attrs(), memo: Bytes::new() });
            state.memo = parse_ref(version.row.annex)?.memo;
            if !state.memo.is_empty() {
                break;
            }
        }
        Ok(found)
    }

    /// Returns the `to` id of each visible edge that starts at the artifact id `node`, has this type, and has no role.
    pub fn successors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        self.far_ends(Family::Edges, node, type_name)
    }

    /// Returns the `from` id of each visible edge that ends at the artifact id `node`, has this type, and has no role.
    pub fn predecessors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        self.far_ends(Family::ReverseEdges, node, type_name)
    }

    /// Writes a version of an artifact.
    pub fn put_artifact(&mut self, id: &str, type_name: &str, state: &ArtifactState) -> Result<()> {
        if state.memo.len() > MAX_MEMO_BYTES {
            return Err(StoreError::Refused(format!("what is remembered about `{id}` may have at most 16 MiB")));
        }
        self.load.push(Record {
            identity: Identity::Artifact { id },
            type_ref: TypeRef::Name(type_name),
            delete: false,
            attrs: &state.attrs,
            content: Some(&Content::new(&ContentRef { memo: state.memo.clone(), ..ContentRef::default() })),
        })
    }

    /// Writes a version or the tombstone of an edge with no role.
    pub fn put_edge(&mut self, [from, type_name, to]: [&str; 3], delete: bool) -> Result<()> {
        let identity = Identity::Edge { from, to, role: "" };
        let type_ref = TypeRef::Name(type_name);
        self.load.push(Record { identity, type_ref, delete, attrs: "", content: None })
    }

    fn far_ends(&mut self, family: Family, node: &str, type_name: &str) -> Result<Vec<String>> {
        let mut versions = self.newest_first(family, node)?;
        let mut ends = Vec::new();
        let manifest = self.context.manifest;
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
        versions_after(self.context, Logseq(0), family, node)
    }
}

/// Returns the rows of `family` that are stored under the id `node` and were committed after `base`, in descending
/// order of key and logseq.
fn versions_after(context: &RebaseContext<'_>, base: Logseq, family: Family, node: &str) -> Result<Versions> {
    let runs = context.manifest.runs(family.in_shard(context.manifest.shards.route(node.as_bytes())));
    let runs = runs.iter().filter(|run| run.last > base.0);
    let mut versions = Versions::new(runs, &context.seek, base.next().0..=NEVER, true);
    let mut prefix = Vec::new();
    record::write_node_prefix(&mut prefix, family.key_kind(), node.as_bytes());
    versions.seek_probe(&prefix)?;
    Ok(versions)
}

struct PendingTransaction<W> {
    message: String,
    work: W,
    kept: Option<Attempt>,
    /// How many records the transaction's closure, `work`, wrote when it was last called.
    rows: Arc<AtomicU64>,
}

/// The records that one call of the transaction's closure (`PendingTransaction::work`) wrote, and the look-ups that it
/// made at snapshot `base`. A later rebase can reuse the records without calling the closure again, unless a commit
/// after `base` has changed an artifact or edge that was looked up.
struct Attempt {
    base: Logseq,
    reads: Reads,
    pending: PendingLoad,
}

impl Attempt {
    fn holds(&self, context: &RebaseContext<'_>) -> Result<bool> {
        for (family, node) in &self.reads {
            if versions_after(context, self.base, *family, node)?.next()?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl<W: Fn(&mut Transaction<'_>) -> Result<()> + Send + 'static> PendingWrite for PendingTransaction<W> {
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
        let logseq = context.manifest.logseq;
        let mut attempt = match self.kept.take() {
            Some(attempt) if attempt.holds(context)? => attempt,
            _ => {
                let load = context.files.committer().begin_load(&self.message, false)?;
                let mut transaction = Transaction { context, reads: Reads::new(), load };
                (self.work)(&mut transaction)?;
                Attempt { base: logseq, reads: transaction.reads, pending: transaction.load.pending }
            }
        };
        self.rows.store(attempt.pending.rows, SeqCst);
        if attempt.pending.rows == 0 {
            return Ok(Write::default());
        }
        let write = attempt.pending.rebase(context);
        self.kept = context.settled.then_some(Attempt { base: logseq, ..attempt });
        write
    }
}
