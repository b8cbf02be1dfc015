//! Merges neighbouring runs of a lane. Every version is kept, so a merged run answers exactly as its parts did.

use std::sync::Arc;

use itertools::Itertools;

use crate::ambient::micros;
use crate::format::Upkeep;
use crate::limits::WRITER_GRACE;
use crate::log::{Manifest, history};
use crate::merge::{Merge, Source};
use crate::segment::{Caching, Run, RunCursor, Scratch};
use crate::versions::{ALL_TIME, all_keys};
use crate::{Result, Sizes, Store, in_parallel};

/// A run is left alone while it has this many times the rows of all newer ones. So a lane has a logarithmic number of
/// runs, and a row is rewritten a logarithmic number of times.
const SIZE_RATIO: u64 = 4;

/// Runs of files that one merge reads. It holds a segment of each.
const FAN_IN: usize = 32;

/// What a compaction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compacted {
    /// Runs that were replaced.
    pub runs_merged: u64,
    /// Segments that replaced them.
    pub segments_written: u64,
    /// Files that nothing had needed for a grace period.
    pub files_removed: u64,
    pub(super) paged_history: bool,
}

impl Store {
    /// Merges each lane into one run, and removes the files whose grace is over.
    #[tracing::instrument(skip_all)]
    pub async fn compact(&self) -> Result<Compacted> {
        let is_due = |runs: &[Run]| runs.len() > 1 || runs.iter().any(Run::is_inline);
        let mut total = Compacted::default();
        // Commits that land meanwhile are left for later, or this might never end.
        let horizon = self.log.latest().await?.logseq.0;
        loop {
            let round = self
                .merge_lanes(|runs| {
                    Some(0).filter(|_| is_due(runs) && runs.iter().take(2).all(|run| run.last <= horizon))
                })
                .await?;
            if round.runs_merged == 0 {
                self.log.settle().await;
                return Ok(Compacted { files_removed: self.sweep().await?, ..total });
            }
            total.runs_merged += round.runs_merged;
            total.segments_written += round.segments_written;
        }
    }

    /// Merges the runs that have piled up.
    pub(crate) async fn maintain(&self) -> Result<Compacted> {
        self.merge_lanes(|runs| piled_up(runs, &self.settings.sizes)).await
    }

    /// Merges the runs of each lane from the one that `choose` gives, and pages the history if that is due.
    async fn merge_lanes(&self, choose: impl Fn(&[Run]) -> Option<usize>) -> Result<Compacted> {
        let _compacting = self.compacting.lock().await;
        let plan = |manifest: &Manifest| {
            let merges = manifest.lanes().filter_map(|runs| Some(within_fan_in(&runs[choose(runs)?..]).to_vec()));
            let weights = manifest.recent.iter().map(|summary| summary.commits.len() + summary.message.len() / 64);
            (merges.collect_vec(), weights.sum::<usize>() > self.settings.sizes.recent_commits)
        };
        if matches!(plan(&self.log.known()), (merges, false) if merges.is_empty()) {
            return Ok(Compacted::default());
        }
        // Another node may have done the work.
        let manifest = self.log.latest().await?;
        let ((merges, page_is_due), started) = (plan(&manifest), self.now());
        let scratch = Arc::new(self.scratch());
        let outcome = async {
            let files = Arc::clone(&scratch);
            let merge_all = move |store: &Store| in_parallel(true, &merges, |runs| merge(store, &files, runs));
            let merged = self.blocking(merge_all).await?.into_iter().flatten().collect_vec();
            let page = match page_is_due {
                true => history::write_page(&self.objects, &manifest, self.settings.entropy.unique_name()).await?,
                false => None,
            };
            let (mut tried, mut runs_merged) = (Vec::new(), 0);
            let fit = |manifest: &Manifest| {
                let is_timely = self.now() - started < micros(WRITER_GRACE / 2);
                let first_recent = manifest.recent.first().map(|summary| summary.first_logseq);
                let mut upkeep = Upkeep {
                    page: page.clone().filter(|page| Some(page.first_logseq) == first_recent),
                    ..<_>::default()
                };
                runs_merged = adopt(manifest, &merged, &mut upkeep);
                let upkeep = Some(upkeep).filter(|upkeep| is_timely && (upkeep.page.is_some() || runs_merged > 0));
                tried = upkeep.as_ref().map_or_else(Vec::new, |upkeep| upkeep.merged.clone());
                upkeep
            };
            let landed = self.claim_upkeep(fit).await;
            scratch.keep(&tried);
            Ok(landed?.map_or_else(Compacted::default, |upkeep| Compacted {
                runs_merged,
                segments_written: upkeep.merged.iter().map(|run| run.segments.len() as u64).sum(),
                files_removed: 0,
                paged_history: upkeep.page.is_some(),
            }))
        };
        let outcome = outcome.await;
        scratch.clean_up().await;
        outcome
    }
}

/// Adds to `upkeep` the merged runs that another compactor has not made useless. Returns how many runs they replace.
fn adopt(manifest: &Manifest, merged: &[Run], upkeep: &mut Upkeep) -> u64 {
    let mut count = 0;
    for run in merged {
        let replaced = manifest.replaced_by(run).map_or(&[][..], |range| &manifest.runs(run.lane)[range]);
        if replaced.len() > 1 || replaced.iter().any(Run::is_inline) {
            upkeep.merged.push(run.to_format());
            upkeep.retired.extend(replaced.iter().flat_map(Run::files).map(|file| file.name.clone()));
            count += replaced.len() as u64;
        }
    }
    count
}

/// The first of the newest runs, if they are due to be merged.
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

fn merge(store: &Store, scratch: &Scratch, runs: &[Run]) -> Result<Option<Run>> {
    let (Some(oldest), Some(newest)) = (runs.first(), runs.last()) else { return Ok(None) };
    let fetch = store.segments.fetch(Caching::Pass);
    let mut rows = Merge::new(runs.iter().map(|run| RunCursor::new(run, &fetch, ALL_TIME, false)).collect(), false);
    rows.reposition(|cursor| cursor.seek(&all_keys(), None))?;
    let mut writer = scratch.run(oldest.lane, oldest.first..=newest.last, 0);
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
