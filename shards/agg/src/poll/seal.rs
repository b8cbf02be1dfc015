//! *Seals* parts: packs full batches of slices into permanent Parquet files under `agg/`. Parsing, encoding and writing
//! overlap, and a bounded queue between them limits the memory used.

use std::mem;

use futures::TryStreamExt;
use object_store::PutMode;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

use super::read::SliceError;
use super::working_manifest::{REPAIR_HINT, WorkingManifest};
use super::{Poll, label, read};
use crate::limits::{COMMIT_SLICES, PARTS_IN_FLIGHT};
use crate::manifest::PartEntry;
use crate::part::{PartFile, SliceRows, checksum};
use crate::raw::Slice;
use crate::{AggError, Result};

/// A message within `seal`, from the loop that reads and batches slices to the loop that writes parts.
enum Step {
    Encoding(JoinHandle<Result<PartFile>>),
    Failed { error: SliceError, fingerprint: String },
}

impl Poll<'_> {
    /// Writes a permanent part for each full batch of the `eligible` (complete) slices that parse. Returns the leftover
    /// slices, which do not fill a batch.
    pub(super) async fn seal(&mut self, working: &mut WorkingManifest, eligible: &[&Slice]) -> Result<Vec<SliceRows>> {
        let (sender, mut steps) = mpsc::channel(PARTS_IN_FLIGHT);
        let mut reads = read::read_each(&self.raw, eligible);
        let batch_slices = self.options.batch_slices.get();
        let gather = async move {
            let mut batch = Vec::new();
            while let Ok(room) = sender.reserve().await {
                let step = loop {
                    let Some(next) = reads.try_next().await? else { return Ok(batch) };
                    match next.rows {
                        Ok(rows) => batch.push(rows),
                        Err(error) => break Step::Failed { error, fingerprint: next.fingerprint },
                    }
                    if batch.len() == batch_slices {
                        let full = mem::take(&mut batch);
                        break Step::Encoding(spawn_blocking(|| PartFile::encode(full)));
                    }
                };
                room.send(step);
            }
            Result::<_>::Ok(Vec::new())
        };
        let write = async move {
            let mut done = 0;
            while let Some(step) = steps.recv().await.filter(|_| !self.stop.is_cancelled()) {
                match step {
                    Step::Encoding(file) => {
                        self.publish(working, file.await??).await?;
                        done += batch_slices;
                    }
                    Step::Failed { error, fingerprint } => {
                        self.fail(working, error, fingerprint);
                        done += 1;
                    }
                }
                self.hooks.progress(self.dataset, done, eligible.len());
            }
            Result::<_>::Ok(())
        };
        // `join!`, not `try_join!`: dropping a write midway could leave a file that nothing records.
        let (left_over, written) = tokio::join!(gather, write);
        written.and(left_over)
    }

    /// Writes a part under `agg/`, copies it into the store ready for a commit, and adds it to the manifest.
    async fn publish(&mut self, working: &mut WorkingManifest, file: PartFile) -> Result<()> {
        let entry = PartEntry::new(working.manifest().next_number(), &file, self.store.now());
        let name = entry.file();
        let label = label::of_part(&entry);
        let (claimed, staged) = tokio::join!(
            self.agg.put(&name, file.bytes.clone(), PutMode::Create),
            self.klines.stage(&label, file.bytes.clone(), &file.contents.slice_hashes),
        );
        claimed?;
        self.report.sealed_parts += 1;
        self.report.sealed_rows += file.contents.row_count;
        working.add_part(entry);
        staged?;
        if working.lags_far() {
            working.save(&self.agg).await?;
        }
        self.commit_backlog(working, working.manifest().parts.len()).await
    }

    /// Copies into the store each part under `agg/` that the store lacks. Parts can be lacking after a crash, after a
    /// race lost to another packer, or because the store is new.
    pub(super) async fn stage_sealed(&mut self, working: &mut WorkingManifest) -> Result<()> {
        for at in 0..working.manifest().parts.len() {
            let entry = &working.manifest().parts[at];
            let name = entry.file();
            let label = label::of_part(entry);
            if self.stop.is_cancelled() || self.klines.has(&label) {
                continue;
            }
            let (_, bytes) = self.agg.get(&name).await?.ok_or(AggError::Raced)?;
            if checksum(&bytes) != entry.checksum {
                return Err(self.agg.malformed(&name, format_args!("its checksum does not match; {REPAIR_HINT}")));
            }
            self.klines.stage(&label, bytes, &entry.contents.slice_hashes).await?;
            self.commit_backlog(working, at + 1).await?;
        }
        Ok(())
    }

    /// Commits the manifest's first `parts` parts midway through a poll, if at least `COMMIT_SLICES` slices are waiting
    /// for a commit. Does nothing if the commit would remove a part from the table, such as a provisional one, since
    /// parts may be replaced only in the poll's final commit.
    async fn commit_backlog(&mut self, working: &mut WorkingManifest, parts: usize) -> Result<()> {
        if self.klines.staged_slices() < COMMIT_SLICES {
            return Ok(());
        }
        let wanted: Vec<_> = working.manifest().parts[..parts].iter().map(label::of_part).collect();
        if self.klines.only_adds(&wanted) {
            working.save(&self.agg).await?;
            self.klines.commit(&wanted, "Pack").await?;
        }
        Ok(())
    }
}
