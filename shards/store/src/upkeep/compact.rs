//! *Compaction* merges neighbouring runs of a keyspace. Every version is kept, so a merged run gives the same answers
//! as the runs that it replaces.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use itertools::Itertools;

use super::Grace;
use crate::backend::Backend;
use crate::format::UpkeepEntry;
use crate::log::{Manifest, history};
use crate::merge::{Merge, SortedRows};
use crate::segment::{Caching, Run, RunCursor, RunWriter};
use crate::versions::{ALL_TIME, all_keys};
use crate::{Result, Sizes, StoreError, Uncommitted, Upkeep, in_parallel};

/// A run is not merged while it has at least this many times as many rows as all newer runs together. So a keyspace has
/// a logarithmic number of runs, and a row is rewritten a logarithmic number of times.
const SIZE_RATIO: u64 = 4;

/// The most runs that one merge reads, not counting inline runs. A merge holds one segment of each run in memory.
const FAN_IN: usize = 32;

/// What a compaction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compacted {
    /// How many runs were merged and replaced.
    pub runs_merged: u64,
    /// How many segments the merged runs have.
    pub segments_written: u64,
    /// How many files were removed because they had been unneeded for a whole grace period.
    pub files_removed: u64,
    /// Whether runs were left unmerged because the disk is full.
    pub lacked_room: bool,
    pub(super) paged_history: bool,
}

impl Upkeep {
    /// Merges each keyspace into one run, and removes the files whose grace period is over.
    #[tracing::instrument(skip_all)]
    pub async fn compact(&self, grace: Grace) -> Result<Compacted> {
        let mut total = Compacted::default();
        let mut merged = self.merge_fully(&mut total).await;
        total.files_removed = self.sweep(grace).await?;
        if matches!(merged, Err(StoreError::Full(_))) && total.files_removed > 0 {
            merged = self.merge_fully(&mut total).await;
        }
        match merged {
            Err(StoreError::Full(_)) => Ok(Compacted { lacked_room: true, ..total }),
            merged => merged.map(|()| total),
        }
    }

    async fn merge_fully(&self, total: &mut Compacted) -> Result<()> {
        let is_due = |runs: &[Run]| runs.len() > 1 || runs.iter().any(Run::is_inline);
        // Leave the commits that arrive during this compaction for a later one. Otherwise steady writes could keep the
        // loop going for ever.
        let horizon = self.log.latest().await?.logseq.0;
        loop {
            let round = self
                .merge_keyspaces(|runs| {
                    Some(0).filter(|_| is_due(runs) && runs.iter().take(2).all(|run| run.last <= horizon))
                })
                .await?;
            if round.runs_merged == 0 {
                self.log.wait_for_checkpoint().await;
                return Ok(());
            }
            total.runs_merged += round.runs_merged;
            total.segments_written += round.segments_written;
        }
    }

    /// Merges the runs that have piled up.
    pub(crate) async fn maintain(&self) -> Result<Compacted> {
        self.merge_keyspaces(|runs| piled_up(runs, &self.backend.settings.sizes)).await
    }

    /// Merges the newest runs of each keyspace. Given a keyspace's runs, `choose` returns the position of the first run
    /// to merge, or `None` to merge none. If the manifest has too many commit summaries, also moves them to a file (a
    /// history page).
    async fn merge_keyspaces(&self, choose: impl Fn(&[Run]) -> Option<usize>) -> Result<Compacted> {
        let _compacting = self.compacting.lock().await;
        let plan = |manifest: &Manifest| {
            let merges = manifest.keyspaces().filter_map(|runs| Some(within_fan_in(&runs[choose(runs)?..]).to_vec()));
            let weights = manifest.recent.iter().map(|summary| summary.commits.len() + summary.message.len() / 64);
            (merges.collect_vec(), weights.sum::<usize>() > self.backend.settings.sizes.recent_commits)
        };
        if matches!(plan(&self.log.known()), (merges, false) if merges.is_empty()) {
            return Ok(Compacted::default());
        }
        // Plan again from the newest manifest, since another node may have merged these runs already.
        let manifest = self.log.latest().await?;
        let (merges, page_is_due) = plan(&manifest);
        let files = Uncommitted::of(&self.committer);
        let outcome = self.merge_and_append(&files, merges, Some(&*manifest).filter(|_| page_is_due)).await;
        files.discard().await;
        outcome
    }

    /// Merges each list of runs into one run, and records the results in the log. If `to_page` is given, also moves
    /// that manifest's recent commit summaries to a file (a history page).
    async fn merge_and_append(
        &self,
        files: &Uncommitted,
        merges: Vec<Vec<Run>>,
        to_page: Option<&Manifest>,
    ) -> Result<Compacted> {
        let merge_all = {
            let files = files.clone();
            move |_: &Backend| in_parallel(true, &merges, |runs| merge(&files, runs))
        };
        let merged = self.backend.blocking(merge_all).await?.into_iter().flatten().collect_vec();
        let page = match to_page {
            Some(manifest) => history::write_page(files, manifest).await?,
            None => None,
        };
        let runs_merged = AtomicU64::new(0);
        let make = |manifest: &Manifest| {
            let first_recent = manifest.recent.first().map(|summary| summary.first_logseq);
            let page = page.clone().filter(|page| Some(page.first_logseq) == first_recent);
            let mut upkeep = UpkeepEntry { page, ..UpkeepEntry::default() };
            runs_merged.store(adopt(manifest, &merged, &mut upkeep), SeqCst);
            Some(upkeep).filter(|upkeep| upkeep.page.is_some() || !upkeep.merged.is_empty())
        };
        let Some(upkeep) = self.committer.append_upkeep_naming(Some(files), make).await? else {
            return Ok(Compacted::default());
        };
        Ok(Compacted {
            runs_merged: runs_merged.into_inner(),
            segments_written: upkeep.merged.iter().map(|run| run.segments.len() as u64).sum(),
            paged_history: upkeep.page.is_some(),
            ..Compacted::default()
        })
    }
}

/// Adds the merged runs to `upkeep`, except those that another node's compaction has made obsolete. Returns how many
/// runs they replace.
fn adopt(manifest: &Manifest, merged: &[Run], upkeep: &mut UpkeepEntry) -> u64 {
    let mut count = 0;
    for run in merged {
        let replaced = manifest.replaced_by(run).map_or(&[][..], |range| &manifest.runs(run.keyspace)[range]);
        if replaced.len() > 1 || replaced.iter().any(Run::is_inline) {
            upkeep.merged.push(run.to_format());
            upkeep.retired.extend(replaced.iter().flat_map(Run::files).map(|file| file.name.clone()));
            count += replaced.len() as u64;
        }
    }
    count
}

/// If a keyspace's newest runs are due to be merged, the position of the first of them.
fn piled_up(runs: &[Run], sizes: &Sizes) -> Option<usize> {
    let mut newer: u64 = runs.iter().map(Run::rows).sum();
    let first = runs.iter().position(|run| {
        newer -= run.rows();
        run.is_inline() || run.rows() < SIZE_RATIO * newer
    })?;
    let (inline, files): (Vec<_>, Vec<_>) = runs[first..].iter().partition(|run| run.is_inline());
    let inline_bytes: u64 = inline.iter().map(|run| run.raw_bytes()).sum();
    (files.len() > sizes.segment_runs || inline.len() > sizes.inline_runs || inline_bytes > sizes.inline_bytes as u64)
        .then_some(first)
}

fn within_fan_in(runs: &[Run]) -> &[Run] {
    &runs[..runs.iter().positions(|run| !run.is_inline()).nth(FAN_IN).unwrap_or(runs.len())]
}

fn merge(files: &Uncommitted, runs: &[Run]) -> Result<Option<Run>> {
    let (Some(oldest), Some(newest)) = (runs.first(), runs.last()) else { return Ok(None) };
    let fetch = files.backend().segments.fetch(Caching::Pass);
    let mut rows = Merge::new(runs.iter().map(|run| RunCursor::new(run, &fetch, ALL_TIME, false)).collect(), false);
    rows.reposition(|cursor| cursor.seek(&all_keys(), None))?;
    let mut writer = RunWriter::new(files, oldest.keyspace, oldest.first..=newest.last, 0);
    while let Some(row) = rows.row() {
        writer.push(row)?;
        rows.advance()?;
    }
    let merged = writer.finish()?;
    assert_eq!(
        merged.iter().map(Run::rows).sum::<u64>(),
        runs.iter().map(Run::rows).sum::<u64>(),
        "a merge keeps every row"
    );
    Ok(merged)
}
