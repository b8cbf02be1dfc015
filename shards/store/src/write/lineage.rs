//! The lineage records that Backsight writes itself, and the rule that keeps loads from changing them.
//!
//! *Lineage* is the artifacts and edges that say which files, jobs, parts and tables came from which. Users may have
//! their own artifacts with ids like `job:…`, so an id's shape alone protects nothing: the artifact must also have been
//! written as lineage.

use backsight_key::record::{self, KeyKind};

use super::{Identity, PendingLoad, PendingWrite, RebaseContext, Record};
use crate::contents::parse_ref;
use crate::format::Write;
use crate::limits::check_name;
use crate::segment::Run;
use crate::versions::{ALL_TIME, Versions};
use crate::{Content, Family, Result, StoreError, TypeRef};

/// Collects the lineage records of one commit.
pub(crate) struct Lineage(PendingLoad);

impl Lineage {
    pub(crate) fn new(context: &RebaseContext<'_>, message: &str) -> Result<Self> {
        if !message.is_empty() {
            check_name("a commit message", message)?;
        }
        Ok(Self(PendingLoad::new(context.manifest.shards, context.sizes(), message, false)))
    }

    /// Writes a lineage artifact, or deletes it if `attrs` is `None`.
    pub(crate) fn artifact(
        &mut self,
        id: &str,
        of_type: &str,
        attrs: Option<&str>,
        content: Option<&Content>,
    ) -> Result<()> {
        self.0.push(Record {
            identity: Identity::Artifact { id },
            type_ref: TypeRef::Name(of_type),
            delete: attrs.is_none(),
            attrs: attrs.unwrap_or_default(),
            content: Some(&Content::of_lineage(content)),
        })
    }

    pub(crate) fn edge(&mut self, [from, of_type, to]: [&str; 3], role: &str, delete: bool) -> Result<()> {
        self.0.push(Record {
            identity: Identity::Edge { from, to, role },
            type_ref: TypeRef::Name(of_type),
            delete,
            attrs: "",
            content: None,
        })
    }

    pub(crate) fn rebase(mut self, context: &RebaseContext<'_>) -> Result<Write> {
        self.0.rebase(context)
    }
}

#[inline]
pub(super) fn is_shaped_like_lineage(id: &[u8]) -> bool {
    match id.strip_prefix(b"part:") {
        Some(rest) => rest.contains(&b':'),
        None => [&b"table:"[..], b"job:", b"sha256:", b"slice:"].iter().any(|prefix| id.starts_with(prefix)),
    }
}

/// Refuses runs that write a lineage artifact, or an edge between two lineage artifacts.
pub(super) fn check_untouched<'a>(context: &RebaseContext<'_>, runs: impl Iterator<Item = &'a Run>) -> Result<()> {
    let shards = context.manifest.shards;
    let stored =
        |shard| Versions::new(context.manifest.runs(Family::Artifacts.in_shard(shard)), &context.seek, ALL_TIME, false);
    let mut artifacts = shards.iter().map(stored).collect::<Vec<_>>();
    let mut key = Vec::new();
    let mut is_lineage = |id: &[u8]| -> Result<bool> {
        if !is_shaped_like_lineage(id) {
            return Ok(false);
        }
        key.clear();
        record::write_artifact(&mut key, id);
        artifacts[shards.route(id).index()].live(&key)?.map_or(Ok(false), |row| Ok(parse_ref(row.annex)?.is_lineage))
    };
    for run in runs.filter(|run| run.keyspace.family != Family::ReverseEdges) {
        let mut written = Versions::all([run], &context.pass, ALL_TIME)?;
        while let Some(version) = written.next()? {
            let written = record::parse(version.row.key)?;
            let [near, far] = [&written.near, &written.far].map(|id| String::from_utf8_lossy(id));
            let what = match written.kind {
                _ if !is_lineage(&written.near)? => continue,
                KeyKind::Artifact => format!("artifact `{near}` is"),
                _ if is_lineage(&written.far)? => format!("the edges from `{near}` to `{far}` are"),
                _ => continue,
            };
            return Err(StoreError::Refused(format!(
                "{what} lineage that Backsight writes, and a load may only point edges at it"
            )));
        }
    }
    Ok(())
}
