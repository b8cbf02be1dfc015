//! The *manifest*: the state that results from replaying the log. It lists the runs, tables, types and indexes of the
//! store.
//!
//! A manifest is never changed once shared, and cloning one is cheap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Catalog;
use crate::format::{
    self, CatalogEntries, Checkpoint, Entry, Expiry, Lease, PageRef, Slot, Summary, Sweep, UpkeepEntry, Write,
};
use crate::objects::{LOG, numbered};
use crate::segment::Run;
use crate::table::Tables;
use crate::{Features, Keyspace, Logseq, Result, ShardCount, StoreError};

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub store_id: String,
    pub shards: ShardCount,
    pub next_slot: u64,
    pub last_slot_id: String,
    pub last_upkeep_slot: u64,
    pub logseq: Logseq,
    /// The time of the last commit or upkeep entry. The next commit gets a later time.
    pub time: i64,
    pub catalog: Arc<Catalog>,
    pub tables: Tables,
    keyspaces: BTreeMap<Keyspace, Arc<Vec<Run>>>,
    pub pages: Arc<Vec<PageRef>>,
    /// The summaries of the newest commits, which have not yet been moved out to the history files in `pages`.
    pub recent: Vec<Arc<Summary>>,
    pub expiries: Vec<Expiry>,
    pub features: Features,
    /// The leases that have not been ended. Some may have expired.
    pub leases: Vec<Lease>,
    /// The sweeps announced in the log. Each has a cut-off time, and removes unreferenced files stored before that
    /// time. A sweep is dropped from this list once a later sweep has the same or a later cut-off.
    pub sweeps: Vec<Sweep>,
}

impl Manifest {
    /// Fails if snapshot `logseq` is newer than this manifest.
    pub(crate) fn check_has(&self, logseq: Logseq) -> Result<()> {
        match logseq <= self.logseq {
            true => Ok(()),
            false => Err(StoreError::NotFound(format!("there is no snapshot {logseq}; the newest is {}", self.logseq))),
        }
    }

    pub(crate) fn from_genesis(slot: Slot) -> Result<Self> {
        let Some(Entry::Genesis(genesis)) = slot.entry else {
            return Err(StoreError::damaged(numbered(LOG, 0), "it does not begin a log"));
        };
        let store_id = slot.id.clone();
        let last_slot_id = slot.id;
        Self::from_checkpoint(Checkpoint {
            store_id,
            shards: genesis.shards,
            next_slot: 1,
            last_slot_id,
            ..<_>::default()
        })
    }

    pub(crate) fn from_checkpoint(checkpoint: Checkpoint) -> Result<Self> {
        let mut features = Features::default();
        features.require(&checkpoint.features)?;
        let mut manifest = Self {
            store_id: checkpoint.store_id,
            shards: ShardCount::new(checkpoint.shards)?,
            next_slot: checkpoint.next_slot,
            last_slot_id: checkpoint.last_slot_id,
            last_upkeep_slot: checkpoint.last_upkeep_slot,
            logseq: Logseq(checkpoint.logseq),
            time: checkpoint.time,
            catalog: Arc::default(),
            tables: Tables::from_format(checkpoint.tables)?,
            keyspaces: BTreeMap::new(),
            pages: Arc::new(checkpoint.pages),
            recent: checkpoint.recent.into_iter().map(Arc::new).collect(),
            expiries: checkpoint.expiries,
            features,
            leases: checkpoint.leases,
            sweeps: checkpoint.sweeps,
        };
        manifest.add(&checkpoint.catalog, &checkpoint.runs)?;
        Ok(manifest)
    }

    pub(crate) fn to_checkpoint(&self) -> Checkpoint {
        Checkpoint {
            store_id: self.store_id.clone(),
            shards: self.shards.get(),
            next_slot: self.next_slot,
            last_slot_id: self.last_slot_id.clone(),
            last_upkeep_slot: self.last_upkeep_slot,
            logseq: self.logseq.0,
            time: self.time,
            catalog: self.catalog.to_format(),
            runs: self.all_runs().map(Run::to_format).collect(),
            pages: self.pages.to_vec(),
            recent: self.recent.iter().map(|summary| Summary::clone(summary)).collect(),
            expiries: self.expiries.clone(),
            tables: self.tables.to_format(),
            features: self.features.names(),
            leases: self.leases.clone(),
            sweeps: self.sweeps.clone(),
        }
    }

    /// The runs of a keyspace, oldest first.
    pub(crate) fn runs(&self, keyspace: Keyspace) -> &[Run] {
        self.keyspaces.get(&keyspace).map_or(&[], |runs| runs)
    }

    pub(crate) fn keyspaces(&self) -> impl Iterator<Item = &[Run]> {
        self.keyspaces.values().map(|runs| runs.as_slice())
    }

    pub(crate) fn all_runs(&self) -> impl Iterator<Item = &Run> {
        self.keyspaces().flatten()
    }

    /// The positions of the runs that `merged` replaces, or `None` if its logseq range does not line up with theirs.
    pub(crate) fn replaced_by(&self, merged: &Run) -> Option<Range<usize>> {
        let runs = self.runs(merged.keyspace);
        let start = runs.iter().position(|run| run.first == merged.first)?;
        Some(start..runs.iter().position(|run| run.last == merged.last)? + 1)
    }

    /// The oldest snapshot that has lost no contents or parts to expiry.
    pub(crate) fn oldest_whole(&self) -> Logseq {
        self.expired_before(i64::MAX)
    }

    /// Like [`Self::oldest_whole`], counting only the expiries made up to `time`.
    pub(crate) fn expired_before(&self, time: i64) -> Logseq {
        Logseq(self.expiries.iter().filter(|expiry| expiry.time <= time).map(|expiry| expiry.before).max().unwrap_or(0))
    }

    pub(crate) fn apply(&mut self, slot: &Slot) -> Result<()> {
        if slot.previous != self.last_slot_id {
            return Err(self.misfit("it does not follow the slot before it"));
        }
        match &slot.entry {
            Some(Entry::Writes(group)) => group.writes.iter().try_for_each(|write| self.apply_write(write))?,
            Some(Entry::Upkeep(upkeep)) => self.apply_upkeep(upkeep)?,
            Some(Entry::Genesis(_)) | None => return Err(self.misfit("it holds neither commits nor upkeep")),
        }
        self.next_slot += 1;
        self.last_slot_id.clone_from(&slot.id);
        Ok(())
    }

    pub(crate) fn apply_write(&mut self, write: &Write) -> Result<()> {
        self.features.require(&write.features)?;
        let summary = &write.summary;
        if summary.first_logseq != self.logseq.next().0 || summary.first_time <= self.time {
            return Err(self.misfit("its commits do not follow those before"));
        }
        self.add(&write.catalog, &write.runs)?;
        write.tables.iter().try_for_each(|edit| self.tables.apply(edit, summary.first_logseq))?;
        self.logseq.0 += summary.commits.len() as u64;
        self.time = summary.first_time + summary.commits.len() as i64 - 1;
        self.recent.push(Arc::new(summary.clone()));
        self.leases.retain(|lease| lease.id != write.ends_lease);
        Ok(())
    }

    fn add(&mut self, catalog: &CatalogEntries, runs: &[format::Run]) -> Result<()> {
        if *catalog != CatalogEntries::default() {
            Arc::make_mut(&mut self.catalog).apply(catalog)?;
        }
        for run in runs {
            let run = self.parse(run)?;
            if self.runs(run.keyspace).last().is_some_and(|last| last.last >= run.first) {
                return Err(self.misfit("two runs of a keyspace overlap"));
            }
            Arc::make_mut(self.keyspaces.entry(run.keyspace).or_default()).push(run);
        }
        Ok(())
    }

    fn apply_upkeep(&mut self, upkeep: &UpkeepEntry) -> Result<()> {
        self.features.require(&upkeep.features)?;
        for merged in &upkeep.merged {
            let merged = self.parse(merged)?;
            let replaced = self.replaced_by(&merged).ok_or_else(|| self.misfit("it merges runs that do not exist"))?;
            Arc::make_mut(self.keyspaces.entry(merged.keyspace).or_default()).splice(replaced, [merged]);
        }
        if let Some(page) = &upkeep.page {
            self.recent.retain(|summary| summary.first_logseq > page.last_logseq);
            Arc::make_mut(&mut self.pages).push(page.clone());
        }
        self.expiries.extend(upkeep.expire_before.map(|before| Expiry { before, time: upkeep.time }));
        self.leases.retain(|lease| lease.id != upkeep.ends_lease && upkeep.time < lease.until);
        self.leases.extend(upkeep.lease.clone());
        if let Some(before) = upkeep.swept_before {
            self.sweeps.retain(|earlier| earlier.before > before);
            self.sweeps.push(Sweep { slot: self.next_slot, before });
        }
        self.time = self.time.max(upkeep.time);
        self.last_upkeep_slot = self.next_slot;
        Ok(())
    }

    fn parse(&self, run: &format::Run) -> Result<Run> {
        let run = Run::from_format(run).filter(|run| run.keyspace.shard.0 < self.shards.get() && run.first <= run.last);
        run.ok_or_else(|| self.misfit("it names a run of no keyspace"))
    }

    fn misfit(&self, problem: &str) -> StoreError {
        StoreError::damaged(numbered(LOG, self.next_slot), problem)
    }
}
