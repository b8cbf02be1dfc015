//! Cascading deletes: when a load deletes an artifact, the same commit deletes the edges at that artifact.

use backsight_key::record;

use super::RebaseContext;
use super::pending_load::Prepared;
use super::spool::{Spool, Spooled, Unsorted};
use super::types::TypeUse;
use crate::merge::SortedRows;
use crate::rows::Row;
use crate::segment::{Run, RunCursor};
use crate::versions::{ALL_TIME, NEVER, Versions, all_keys};
use crate::{Family, Result, TypeTag};

/// Adds to `prepared` a tombstone for each edge that starts or ends at an artifact that the load deletes. If the load
/// itself writes that edge in the same commit, the load's row is kept instead.
pub(super) fn add_tombstones(context: &RebaseContext<'_>, prepared: &mut Prepared) -> Result<()> {
    let mut doomed = Spool::new(context.manifest.shards, context.sizes().sort_bytes);
    for artifacts in prepared.runs.values().filter(|run| run.keyspace.family == Family::Artifacts) {
        for family in [Family::Edges, Family::ReverseEdges] {
            let keyspace = family.in_shard(artifacts.keyspace.shard);
            let runs = context.manifest.runs(keyspace).iter().chain(prepared.runs.get(&keyspace));
            find_edges(context, artifacts, family, Versions::new(runs, &context.seek, ALL_TIME, false), &mut doomed)?;
        }
    }
    doomed.wait_for_spill()?;
    doomed.keyspaces().iter().try_for_each(|tombstones| merge_in(context, tombstones, prepared))
}

/// For each artifact that `run` deletes, finds its edges in `edges` and adds a tombstone for each to `doomed`. Only
/// edges that are visible at the logseq of the deletion count. `family` selects which are found: `Edges` gives the
/// artifact's outgoing edges, and `ReverseEdges` its incoming ones.
fn find_edges(
    context: &RebaseContext<'_>,
    run: &Run,
    family: Family,
    mut edges: Versions,
    doomed: &mut Spool,
) -> Result<()> {
    let mut artifacts = Versions::all([run], &context.pass, ALL_TIME)?;
    let mut deletes = Vec::new();
    let mut prefix = Vec::new();
    while let Some(artifact) = artifacts.next()? {
        deletes.extend(artifact.row.tombstone.then_some(artifact.row.logseq));
        if artifact.until != NEVER || deletes.is_empty() {
            continue;
        }
        prefix.clear();
        record::write_node_prefix(&mut prefix, family.key_kind(), &record::parse(artifact.row.key)?.near);
        edges.seek_probe(&prefix)?;
        while let Some(edge) = edges.next()? {
            let next_delete = deletes.get(deletes.partition_point(|logseq| *logseq <= edge.row.logseq));
            if let Some(&logseq) = next_delete.filter(|logseq| edge.is_visible_at(**logseq)) {
                let key = record::parse(edge.row.key)?;
                let [from, to] =
                    if family == Family::Edges { [&*key.near, &*key.far] } else { [&*key.far, &*key.near] };
                let role = &*key.role;
                let type_use = TypeUse::Tag(TypeTag(key.edge_type));
                doomed.push_edge(&Spooled {
                    from,
                    to,
                    role,
                    type_use,
                    logseq,
                    tombstone: true,
                    ..Spooled::default()
                })?;
            }
        }
        deletes.clear();
    }
    Ok(())
}

/// Rewrites the load's run for one keyspace, merging in the tombstones of the edges whose artifacts the load deletes.
fn merge_in(context: &RebaseContext<'_>, tombstones: &Unsorted<'_>, prepared: &mut Prepared) -> Result<()> {
    let keyspace = tombstones.keyspace;
    let mut cascaded = tombstones.sort(&[], context.sizes().sort_bytes)?;
    let mut written = prepared.runs.get(&keyspace).map(|run| RunCursor::new(run, &context.pass, ALL_TIME, false));
    written.iter_mut().try_for_each(|written| written.seek(&all_keys(), None))?;

    let first = context.manifest.logseq.next().0;
    let mut writer = context.run(keyspace, first..=first + prepared.counts.len() as u64 - 1);
    // Deleting both ends of an edge would give it two tombstones. Keep only the first, unless the edge is written again
    // between them.
    let mut just_cascaded = Vec::new();
    loop {
        let comes_first =
            |row: &Row<'_>| cascaded.row().is_none_or(|next| (row.key, row.logseq) < (next.key, next.logseq));
        if let Some(row) = written.as_ref().and_then(SortedRows::row).filter(comes_first) {
            writer.push(row)?;
            just_cascaded.clear();
            written.iter_mut().try_for_each(SortedRows::advance)?;
        } else if let Some(row) = cascaded.row() {
            if row.key != just_cascaded {
                writer.push(row)?;
                row.key.clone_into(&mut just_cascaded);
                prepared.counts[(row.logseq - first) as usize].tombstones +=
                    u64::from(keyspace.family == Family::Edges);
            }
            cascaded.advance()?;
        } else {
            prepared.runs.extend(writer.finish()?.map(|run| (keyspace, run)));
            return Ok(());
        }
    }
}
