//! The *head*: provisional parts, kept only in the store, for the slices that are not yet in a permanent (sealed) part.
//!
//! The *tail* is the complete slices left over when there are too few to fill a sealed part. The whole tail is stored
//! as one part. Each *partial* slice, which may still grow, gets a part of its own. That way a new candle rewrites only
//! that small part, and an old slice that stays partial does not widen the time range of a part that holds other
//! slices.

use futures::TryStreamExt;
use tokio::task::spawn_blocking;

use super::read::{self, WatchedFiles};
use super::working_manifest::WorkingManifest;
use super::{Poll, label};
use crate::Result;
use crate::part::{PartFile, SliceRows};
use crate::raw::Slice;

impl Poll<'_> {
    /// Returns the label of an existing provisional part that can be reused for `eligible`, the complete slices not yet
    /// sealed. Returns `None` if they are enough to fill a sealed part, or if the store has no part of exactly these
    /// slices.
    pub(super) fn staged_tail(&mut self, working: &mut WorkingManifest, eligible: &[&Slice]) -> Option<String> {
        let hashes = || eligible.iter().map(|slice| &slice.hash);
        let label = (eligible.len() < self.options.batch_slices.get()).then(|| label::of_tail(hashes()));
        let label = label.filter(|label| self.klines.has(label))?;
        working.clear_failures(hashes());
        self.report.head_slices += eligible.len();
        Some(label)
    }

    pub(super) async fn stage_tail(
        &mut self,
        working: &mut WorkingManifest,
        tail: Vec<SliceRows>,
    ) -> Result<Option<String>> {
        if tail.is_empty() {
            return Ok(None);
        }
        let label = label::of_tail(tail.iter().map(|slice| &slice.hash));
        self.stage_head(working, label, tail).await.map(Some)
    }

    /// Writes an uncommitted part to the store for each partial (still growing) slice whose file has changed. Returns
    /// the label of every partial slice's part, whether new or reused. A slice that fails to parse has no part.
    pub(super) async fn stage_partial(
        &mut self,
        working: &mut WorkingManifest,
        partial: &[&Slice],
        files: &WatchedFiles,
    ) -> Result<Vec<String>> {
        let mut labels = Vec::new();
        let mut changed = Vec::new();
        for &slice in partial {
            let label = files.get(&slice.hash).map(|file| label::of_partial(&slice.hash, &file.fingerprint));
            match label.filter(|label| self.klines.has(label)) {
                Some(label) => {
                    working.clear_failures([&slice.hash]);
                    self.report.head_slices += 1;
                    labels.push(label);
                }
                None => changed.push(slice),
            }
        }
        let mut reads = read::read_each(&self.raw, &changed);
        while let Some(next) = reads.try_next().await?.filter(|_| !self.stop.is_cancelled()) {
            match next.rows {
                Ok(rows) => {
                    let label = label::of_partial(&rows.hash, &next.fingerprint);
                    labels.push(self.stage_head(working, label, vec![rows]).await?);
                }
                Err(error) => self.fail(working, error, next.fingerprint),
            }
        }
        Ok(labels)
    }

    async fn stage_head(
        &mut self,
        working: &mut WorkingManifest,
        label: String,
        slices: Vec<SliceRows>,
    ) -> Result<String> {
        working.clear_failures(slices.iter().map(|slice| &slice.hash));
        self.report.head_slices += slices.len();
        if !self.klines.has(&label) {
            let file = spawn_blocking(|| PartFile::encode(slices)).await??;
            self.klines.stage(&label, file.bytes, &file.contents.slice_hashes).await?;
        }
        Ok(label)
    }
}
