//! Turns the spooled records of a load into runs. There are two steps, and a rebase repeats a step only if newer
//! commits have changed its inputs.
//!
//! 1. Sorting the spool depends on the tags of the load's type names.
//! 2. Cascades, index entries and uniqueness depend on the records that the load touches.

use std::collections::BTreeMap;

use backsight_key::IndexId;

use super::spool::{Spool, Unsorted};
use super::types::TypeUses;
use super::{PendingWrite, RebaseContext, cascade, conflict, lineage};
use crate::format::{Counts, Summary, Write};
use crate::merge::SortedRows;
use crate::parallel::CORES;
use crate::segment::Run;
use crate::versions::Steps;
use crate::{Family, Keyspace, Logseq, Result, ShardCount, Sizes, TypeTag, in_parallel, index};

/// For each commit, how many rows of each kind were overwritten by a later row with the same key in that commit.
type Replaced = BTreeMap<u64, Counts>;

/// The sort memory of a large load, over all its threads, as a multiple of [`Sizes::sort_bytes`]. Only one load at a
/// time gets this budget. It is capped at half the cache size, which scales with the machine's memory.
const SORTS: usize = 16;

/// A write with at least this many rows uses several threads.
const LARGE: u64 = 10_000;

pub(crate) struct PendingLoad {
    pub(super) spool: Spool,
    pub(super) types: TypeUses,
    /// For each commit, how many artifacts, edges and tombstones the caller added.
    pub(super) counts: Vec<Counts>,
    pub(super) rows: u64,
    pub(super) commit_is_open: bool,
    /// Whether any of the user's records has ids that look like lineage ids, such as `job:…`. If so, a rebase checks
    /// that the load changes no lineage.
    pub(super) may_touch_lineage: bool,
    message: String,
    cascade: bool,
    sorted: Option<(Vec<TypeTag>, Prepared)>,
    derived: Option<Derived>,
}

/// A load's runs, each of which spans all the load's commits, and the row counts of each commit.
#[derive(Clone)]
pub(super) struct Prepared {
    pub runs: BTreeMap<Keyspace, Run>,
    pub counts: Vec<Counts>,
}

struct Derived {
    /// The newest snapshot for which the cascading deletes, index entries and uniqueness checks behind `prepared` are
    /// known to be valid.
    base: Logseq,
    indexes: Vec<IndexId>,
    prepared: Prepared,
}

impl Counts {
    /// The count that a row of this kind belongs to.
    #[inline]
    pub(super) fn of(&mut self, is_artifact: bool, is_tombstone: bool) -> &mut u64 {
        match (is_artifact, is_tombstone) {
            (_, true) => &mut self.tombstones,
            (true, false) => &mut self.artifacts,
            (false, false) => &mut self.edges,
        }
    }
}

impl Prepared {
    fn moved_to(&self, first: Logseq) -> Self {
        let runs = self.runs.iter().map(|(keyspace, run)| (*keyspace, run.moved_to(first.0))).collect();
        Self { runs, counts: self.counts.clone() }
    }
}

impl PendingLoad {
    pub(crate) fn new(shards: ShardCount, sizes: &Sizes, message: &str, cascade: bool) -> Self {
        Self {
            spool: Spool::new(shards, sizes.sort_bytes),
            types: TypeUses::default(),
            counts: Vec::new(),
            rows: 0,
            commit_is_open: false,
            may_touch_lineage: false,
            message: message.to_owned(),
            cascade,
            sorted: None,
            derived: None,
        }
    }

    fn sort(&self, context: &RebaseContext<'_>, tags: &[TypeTag]) -> Result<Prepared> {
        let keyspaces = self.spool.keyspaces();
        let Sizes { sort_bytes, cache_bytes, .. } = *context.sizes();
        let turn = (self.rows >= LARGE).then(|| context.large_sort_lock.try_lock()).flatten();
        let room = turn.as_ref().map_or(0, |_| (sort_bytes * SORTS).min(cache_bytes as usize / 2));
        let budget = sort_bytes.max(room / keyspaces.len().clamp(1, *CORES));
        let mut prepared = Prepared { runs: BTreeMap::new(), counts: self.counts.clone() };
        for (run, replaced) in
            in_parallel(self.rows >= LARGE, &keyspaces, |keyspace| self.sort_keyspace(context, keyspace, tags, budget))?
        {
            for (commit, Counts { artifacts, edges, tombstones }) in replaced {
                let counts = &mut prepared.counts[commit as usize];
                counts.artifacts -= artifacts;
                counts.edges -= edges;
                counts.tombstones -= tombstones;
            }
            prepared.runs.extend(run.map(|run| (run.keyspace, run)));
        }
        Ok(prepared)
    }

    fn sort_keyspace(
        &self,
        context: &RebaseContext<'_>,
        unsorted: &Unsorted<'_>,
        tags: &[TypeTag],
        budget: usize,
    ) -> Result<(Option<Run>, Replaced)> {
        let family = unsorted.keyspace.family;
        let mut sorted = unsorted.sort(tags, budget)?;
        let mut writer = context.run(unsorted.keyspace, 0..=self.counts.len() as u64 - 1);
        let mut replaced = Replaced::new();
        while let Some(row) = sorted.row() {
            if let Some(was_tombstone) = writer.put(row)?.filter(|_| family != Family::ReverseEdges) {
                *replaced.entry(row.logseq).or_default().of(family == Family::Artifacts, was_tombstone) += 1;
            }
            sorted.advance()?;
        }
        Ok((writer.finish()?, replaced))
    }

    fn derive(&self, context: &RebaseContext<'_>, sorted: &Prepared) -> Result<Prepared> {
        let manifest = context.manifest;
        let mut prepared = sorted.moved_to(manifest.logseq.next());
        if self.cascade {
            cascade::add_tombstones(context, &mut prepared)?;
        }
        let artifacts = prepared.runs.values().filter(|run| run.keyspace.family == Family::Artifacts);
        let artifacts: Vec<_> = artifacts.cloned().collect();
        for index in manifest.catalog.indexes_at(manifest.logseq) {
            let entries = in_parallel(self.rows >= LARGE, &artifacts, |run| {
                index::entries(context, index, std::slice::from_ref(run), run.first..=run.last, Steps::Each)
            })?;
            let entries: Vec<_> = entries.into_iter().flatten().collect();
            let keyspaces = manifest.shards.iter().map(|shard| Family::Index(index.id).in_shard(shard));
            index::check_unique(
                context,
                index,
                keyspaces.flat_map(|keyspace| manifest.runs(keyspace)),
                &entries,
                Steps::Each,
            )?;
            prepared.runs.extend(entries.into_iter().map(|run| (run.keyspace, run)));
        }
        Ok(prepared)
    }
}

impl PendingWrite for PendingLoad {
    fn records(&self) -> u64 {
        self.rows
    }

    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
        let manifest = context.manifest;
        self.spool.wait_for_spill()?;
        let (tags, catalog) = self.types.resolve(manifest);
        let sorted = match self.sorted.take().filter(|(sorted_with, _)| *sorted_with == tags) {
            Some((_, sorted)) => sorted,
            None => {
                self.derived = None;
                self.sort(context, &tags)?
            }
        };
        self.sorted = Some((tags, sorted.clone()));

        if self.may_touch_lineage {
            lineage::check_untouched(context, sorted.runs.values())?;
        }

        let indexes: Vec<_> = manifest.catalog.indexes_at(manifest.logseq).map(|index| index.id).collect();
        let prepared = match self.derived.as_ref().filter(|derived| derived.indexes == indexes) {
            Some(derived) if !conflict::is_stale(context, derived.base, &derived.prepared, self.cascade)? => {
                derived.prepared.moved_to(manifest.logseq.next())
            }
            _ => self.derive(context, &sorted)?,
        };
        let runs = prepared.runs.values().map(Run::to_format).collect();
        let first_logseq = manifest.logseq.next().0;
        let message = self.message.clone();
        let summary = Summary { first_logseq, first_time: 0, message, commits: prepared.counts.clone() };
        if context.settled {
            self.derived = Some(Derived { base: manifest.logseq, indexes, prepared });
        }
        Ok(Write { summary, catalog, runs, ..Write::default() })
    }
}
