//! Conflict detection for loads.
//!
//! A load derives cascades, index entries and uniqueness checks from the records in the store. When other commits land
//! first, this module decides whether that work must be done again.

use backsight_key::{KeyKind, record};

use super::RebaseContext;
use super::pending_load::Prepared;
use crate::segment::{Run, probe_of};
use crate::versions::{ALL_TIME, NEVER, Versions};
use crate::{Family, Logseq, Result};

/// Checks whether commits after `base` may have invalidated what the load derived from the store at `base`: the
/// cascading deletes, index entries and uniqueness checks behind `prepared`. If newer commits could affect a small
/// load, this returns `true` without comparing keys, since redoing the work is quicker than checking.
pub(super) fn is_stale(context: &RebaseContext<'_>, base: Logseq, prepared: &Prepared, cascade: bool) -> Result<bool> {
    let manifest = context.manifest;
    let indexes: Vec<_> = manifest.catalog.indexes_at(manifest.logseq).collect();
    if base == manifest.logseq || (indexes.is_empty() && !cascade) {
        return Ok(false);
    }
    if prepared.runs.values().all(Run::is_inline) {
        return Ok(true);
    }
    // List the kinds of record to compare. Each pair is (a kind that the newer commits wrote, a kind that this load
    // writes). The load is stale if both touch the same artifact id or the same unique value.
    let mut pairs = Vec::new();
    if !indexes.is_empty() {
        pairs.push((Family::Artifacts, Family::Artifacts));
    }
    if cascade {
        pairs.extend([(Family::Edges, Family::Artifacts), (Family::ReverseEdges, Family::Artifacts)]);
    }
    let unique = indexes.iter().filter(|index| index.unique).map(|index| Family::Index(index.id));
    pairs.extend(unique.map(|family| (family, family)));

    let mut node_key = Vec::new();
    for (their_family, our_family) in pairs {
        let ours = prepared.runs.values().filter(|run| run.keyspace.family == our_family);
        let mut ours = Versions::new(ours, &context.seek, ALL_TIME, false);
        let theirs = manifest.all_runs().filter(|run| run.keyspace.family == their_family && run.last > base.0);
        let mut theirs = Versions::all(theirs, &context.pass, base.next().0..=NEVER)?;
        while let Some(version) = theirs.next()? {
            if their_family == our_family {
                ours.seek_probe(probe_of(their_family, version.row.key)?)?;
            } else {
                node_key.clear();
                record::write_node_prefix(&mut node_key, KeyKind::Artifact, &record::parse(version.row.key)?.near);
                ours.seek_probe(&node_key)?;
            }
            while let Some(own) = ours.next()? {
                if their_family == our_family || own.row.tombstone {
                    return Ok(true);
                }
            }
        }
    }
    Ok(false)
}
