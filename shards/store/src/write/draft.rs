//! Turns a spooled load into runs, in two steps that are each redone only if the log has changed what they read.
//!
//! 1. Sorting the spool depends on the tags of the load's type names.
//! 2. Cascades, index entries and uniqueness depend on the records that the load touches.

use std::collections::BTreeMap;

use backsight_key::{IndexId, record};

use super::spool::{Blocks, Spool};
use super::types::TypeUses;
use super::{Basis, Draft, cascade, conflict, lineage};
use crate::format::{Counts, Summary, Write};
use crate::index;
use crate::merge::Source;
use crate::segment::Run;
use crate::sort::Sorter;
use crate::versions::Steps;
use crate::{Family, Lane, Logseq, Result, ShardCount, Sizes, TypeTag, in_parallel};

/// For each commit that wrote to a lane, its two counts.
type LaneCounts = Vec<(u64, [u64; 2])>;

/// Rows from which a write is worth more than one thread.
const LARGE: u64 = 10_000;

pub(crate) struct LoadDraft {
    pub(super) spool: Spool,
    pub(super) types: TypeUses,
    pub(super) commits: u32,
    pub(super) rows: u64,
    pub(super) commit_is_open: bool,
    /// Whether a user's row has ids that are shaped like those of lineage.
    pub(super) may_touch_lineage: bool,
    message: String,
    cascade: bool,
    sorted: Option<(Vec<TypeTag>, Prepared)>,
    derived: Option<Derived>,
}

/// Runs that all span the load's commits, and what each of those commits holds.
#[derive(Clone)]
pub(super) struct Prepared {
    pub runs: BTreeMap<Lane, Run>,
    pub counts: Vec<Counts>,
}

struct Derived {
    /// The last snapshot that it is known to be right for.
    base: Logseq,
    indexes: Vec<IndexId>,
    prepared: Prepared,
}

impl Prepared {
    fn moved_to(&self, first: Logseq) -> Self {
        let runs = self.runs.iter().map(|(lane, run)| (*lane, run.moved_to(first.0))).collect();
        Self { runs, counts: self.counts.clone() }
    }
}

impl LoadDraft {
    pub(crate) fn new(shards: ShardCount, sizes: &Sizes, message: &str, cascade: bool) -> Self {
        Self {
            spool: Spool::new(shards, sizes.sort_bytes),
            types: TypeUses::default(),
            commits: 0,
            rows: 0,
            commit_is_open: false,
            may_touch_lineage: false,
            message: message.to_owned(),
            cascade,
            sorted: None,
            derived: None,
        }
    }

    /// What a spooled row holds in place of a logseq: its commit within the load, and the number of its type name or 0.
    pub(super) fn stamp(commit: u32, name: u32) -> u64 {
        u64::from(name) << 32 | u64::from(commit)
    }

    fn sort(&self, basis: &Basis<'_>, tags: &[TypeTag]) -> Result<Prepared> {
        let sort_lane = |(lane, blocks): &(Lane, Blocks<'_>)| self.sort_lane(basis, *lane, blocks, tags);
        let mut prepared = Prepared { runs: BTreeMap::new(), counts: vec![Counts::default(); self.commits as usize] };
        for (run, tally) in in_parallel(self.rows >= LARGE, &self.spool.lanes(), sort_lane)? {
            let Some(run) = run else { continue };
            for (commit, [versions, tombstones]) in tally {
                let counts = &mut prepared.counts[commit as usize];
                *if run.lane.family == Family::Artifacts { &mut counts.artifacts } else { &mut counts.edges } +=
                    versions;
                counts.tombstones += tombstones;
            }
            prepared.runs.insert(run.lane, run);
        }
        Ok(prepared)
    }

    /// The lane's run, and the versions and tombstones that each commit has in it.
    fn sort_lane(
        &self,
        basis: &Basis<'_>,
        lane: Lane,
        blocks: &Blocks<'_>,
        tags: &[TypeTag],
    ) -> Result<(Option<Run>, LaneCounts)> {
        let mut sorter = Sorter::new(basis.scratch.sizes.sort_bytes);
        for rows in blocks.iter() {
            let mut rows = rows?;
            rows.try_edit(|key, stamp, type_tag| {
                let name = (*stamp >> 32).checked_sub(1);
                *stamp &= u64::from(u32::MAX);
                match (name.map(|name| tags[name as usize]), lane.family) {
                    (Some(tag), Family::Artifacts) => *type_tag = tag.0,
                    (Some(tag), _) => return record::set_edge_type(key, tag.0),
                    (None, _) => {}
                }
                Ok(())
            })?;
            sorter.push_all(&rows)?;
        }

        let (mut sorted, mut writer) = (sorter.finish()?, basis.run(lane, 0..=u64::from(self.commits) - 1));
        let mut tally = foldhash::HashMap::<u64, [u64; 2]>::default();
        while let Some(row) = sorted.row() {
            let replaced = writer.put(row)?;
            if lane.family != Family::ReverseEdges {
                let counts = tally.entry(row.logseq).or_default();
                counts[usize::from(row.tombstone)] += 1;
                replaced.into_iter().for_each(|was_tombstone| counts[usize::from(was_tombstone)] -= 1);
            }
            sorted.advance()?;
        }
        Ok((writer.finish()?, tally.into_iter().collect()))
    }

    fn derive(&self, basis: &Basis<'_>, sorted: &Prepared) -> Result<Prepared> {
        let manifest = basis.manifest;
        let mut prepared = sorted.moved_to(manifest.logseq.next());
        if self.cascade {
            cascade::add_tombstones(basis, &mut prepared)?;
        }
        let artifacts = prepared.runs.values().filter(|run| run.lane.family == Family::Artifacts);
        let artifacts: Vec<_> = artifacts.cloned().collect();
        for index in manifest.catalog.indexes_at(manifest.logseq) {
            let entries = in_parallel(self.rows >= LARGE, &artifacts, |run| {
                index::entries(basis, index, std::slice::from_ref(run), run.first..=run.last, Steps::Each)
            })?;
            let entries: Vec<_> = entries.into_iter().flatten().collect();
            let lanes = manifest.shards.iter().map(|shard| Family::Index(index.id).in_shard(shard));
            index::check_unique(basis, index, lanes.flat_map(|lane| manifest.runs(lane)), &entries, Steps::Each)?;
            prepared.runs.extend(entries.into_iter().map(|run| (run.lane, run)));
        }
        Ok(prepared)
    }
}

impl Draft for LoadDraft {
    fn records(&self) -> u64 {
        self.rows
    }

    fn fit(&mut self, basis: &Basis<'_>) -> Result<Write> {
        let manifest = basis.manifest;
        self.spool.settle()?;
        let (tags, catalog) = self.types.resolve(manifest);
        let sorted = match self.sorted.take().filter(|(sorted_with, _)| *sorted_with == tags) {
            Some((_, sorted)) => sorted,
            None => {
                self.derived = None;
                self.sort(basis, &tags)?
            }
        };
        self.sorted = Some((tags, sorted.clone()));

        if self.may_touch_lineage {
            lineage::check_untouched(basis, sorted.runs.values())?;
        }

        let indexes: Vec<_> = manifest.catalog.indexes_at(manifest.logseq).map(|index| index.id).collect();
        let prepared = match self.derived.as_ref().filter(|derived| derived.indexes == indexes) {
            Some(derived) if !conflict::is_stale(basis, derived.base, &derived.prepared, self.cascade)? => {
                derived.prepared.moved_to(manifest.logseq.next())
            }
            _ => self.derive(basis, &sorted)?,
        };
        let runs = prepared.runs.values().map(Run::to_format).collect();
        let (first_logseq, message) = (manifest.logseq.next().0, self.message.clone());
        let summary = Summary { first_logseq, first_time: 0, message, commits: prepared.counts.clone() };
        if basis.settled {
            self.derived = Some(Derived { base: manifest.logseq, indexes, prepared });
        }
        Ok(Write { summary, catalog, runs, tables: Vec::new() })
    }
}
