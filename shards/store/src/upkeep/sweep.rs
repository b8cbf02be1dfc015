//! A *sweep* removes the files that nothing needs.
//!
//! A *retired* file is one that the log used to need. It is kept for a grace period, in case a query is still reading
//! it. A file that the log has never referred to may belong to a write that is still under way, and is kept for longer.
//! Ages are measured by the store's clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectMeta;
use object_store::path::Path;

use crate::contents::parse_ref;
use crate::environment::micros;
use crate::format::{ContentRef, Entry, Slot, UpkeepEntry};
use crate::limits::{READER_GRACE, WRITER_GRACE};
use crate::log::Manifest;
use crate::objects::names::{self, DATA_FOLDERS, TEMPORARY_FOLDERS};
use crate::objects::{self, BLOBS, HISTORY, LOG, PARTS, SEGMENTS, envelope, numbered};
use crate::segment::{Caching, Run, VERSION_KEY};
use crate::versions::{ALL_TIME, Versions};
use crate::{Family, Result, StoreError, Upkeep};

/// Bytes at the end of a Parquet file that are searched for Backsight's own footer key.
const FOOTER_BYTES: u64 = 1 << 20;

/// How long a sweep keeps files that nothing refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grace {
    /// The grace period for queries, counted from when a file was replaced or expired.
    readers: Duration,
    /// The grace period for writes under way, counted from when a file was stored.
    writers: Duration,
}

impl Default for Grace {
    fn default() -> Self {
        Self { readers: READER_GRACE, writers: WRITER_GRACE }
    }
}

impl Grace {
    /// Caps at `time` how long a sweep keeps unneeded files for running queries and writes. A query or a write that has
    /// run for longer may then fail.
    pub fn at_most(time: Duration) -> Self {
        Self { readers: READER_GRACE.min(time), writers: WRITER_GRACE.min(time) }
    }
}

/// The listed files that the log does not need.
struct Unneeded {
    /// Files that the log has stopped needing, and that have been kept long enough for running queries to finish.
    retired: Vec<Path>,
    /// Files that the log has never referred to.
    unnamed: BTreeSet<Path>,
}

impl Upkeep {
    /// Removes the unneeded files that have been kept for as long as `grace` requires. Returns how many were removed.
    #[tracing::instrument(skip_all)]
    pub(crate) async fn sweep(&self, grace: Grace) -> Result<u64> {
        let store_time = self.backend.objects.with_reserve(|| self.backend.clock.read()).await?;
        let retired_before = self.backend.clock.now() - micros(grace.readers);
        let stored_before = store_time - micros(grace.writers);

        // List the files before reading the manifest, so that the manifest is at least as new as the listing. Any
        // listed file that is in use is then either in the manifest or part of a write that is still in progress.
        let mut listed = BTreeMap::new();
        for folder in DATA_FOLDERS.into_iter().chain(TEMPORARY_FOLDERS) {
            let objects = self.backend.objects.list(folder).await?.into_iter();
            let objects = objects.filter(|object| names::has_our_shape(&object.location));
            listed.extend(objects.map(|object| (object.location.clone(), object)));
        }
        let Unneeded { retired, unnamed } = self.unneeded(listed.keys().cloned().collect(), retired_before).await?;
        let mut removed = self.backend.objects.remove(retired).await;

        let mut abandoned = BTreeSet::new();
        for object in unnamed.iter().filter_map(|path| listed.get(path)) {
            if object.last_modified.timestamp_micros() < stored_before && self.is_ours(object).await? {
                abandoned.insert(object.location.clone());
            }
        }
        if !abandoned.is_empty() {
            // Once this notice is in the log, no write can commit a file stored before `stored_before`. A write may
            // have committed such a file just before the notice, so the files are checked again below.
            let notice =
                |_: &Manifest| Some(UpkeepEntry { swept_before: Some(stored_before), ..UpkeepEntry::default() });
            match self.backend.objects.with_reserve(|| self.committer.append_upkeep(notice)).await {
                // On a full disk, the sweep need not announce itself in the log if it uses the default grace period. A
                // write gives up long before its files are that old, so no write can still commit them.
                Err(StoreError::Full(_)) if grace.writers == WRITER_GRACE => {}
                outcome => drop(outcome?),
            }
            let abandoned = self.unneeded(abandoned, retired_before).await?.unnamed;
            removed += self.backend.objects.remove(abandoned.into_iter().collect()).await;
        }
        if removed > 0 {
            self.backend.objects.fill_reserve().await?;
        }
        Ok(removed)
    }

    async fn unneeded(&self, mut files: BTreeSet<Path>, retired_before: i64) -> Result<Unneeded> {
        let manifest = self.log.latest().await?;
        let pages = manifest.pages.iter().map(|page| objects::path(HISTORY, &page.name));
        for path in manifest.all_runs().flat_map(Run::files).map(|file| file.path()).chain(pages) {
            files.remove(&path);
        }

        let mut is_over = self.retired_segments(&manifest, &files, retired_before).await?;
        let before = manifest.expired_before(retired_before).0;
        let mut uses: Vec<_> = manifest.tables.all_parts().map(|part| (part.path(), part.is_expired(before))).collect();
        if files.iter().any(|path| names::is_in(BLOBS, path) || names::is_in(PARTS, path)) {
            for (content, until) in self.referenced_contents(manifest).await? {
                uses.extend(content.paths().map(|path| (path, until <= before)));
            }
        }
        // A table's part and an artifact's content may be the same file. The file can be removed only once every use of
        // it has expired.
        for (path, has_expired) in uses {
            *is_over.entry(path).or_insert(true) &= has_expired;
        }
        let (named, unnamed): (BTreeSet<_>, _) = files.into_iter().partition(|path| is_over.contains_key(path));
        Ok(Unneeded { retired: named.into_iter().filter(|path| is_over[path]).collect(), unnamed })
    }

    /// Finds which of `files` are segments that compaction has replaced, by following the chain of upkeep slots
    /// backwards. Maps each such file to whether it was replaced at or before the time `horizon`.
    async fn retired_segments(
        &self,
        manifest: &Manifest,
        files: &BTreeSet<Path>,
        horizon: i64,
    ) -> Result<BTreeMap<Path, bool>> {
        let mut unjudged: BTreeSet<_> = files.iter().filter(|path| names::is_in(SEGMENTS, path)).cloned().collect();
        let mut judged = BTreeMap::new();
        let mut number = manifest.last_upkeep_slot;
        while number > 0 && !unjudged.is_empty() {
            let path = numbered(LOG, number);
            let Slot { entry: Some(Entry::Upkeep(upkeep)), .. } = self.backend.objects.get_sealed(&path).await? else {
                return Err(StoreError::damaged(path, "it is not the upkeep that a later slot says it is"));
            };
            let retired = upkeep.retired.iter().map(|name| objects::path(SEGMENTS, name));
            let present: Vec<_> = retired.filter(|path| unjudged.remove(path)).collect();
            // All the segments that this old slot replaced are gone, so an earlier sweep got this far and the search
            // can stop. Any older segment that it missed is treated as never committed, and is removed once it is old
            // enough.
            if upkeep.time <= horizon && present.is_empty() && !upkeep.retired.is_empty() {
                break;
            }
            judged.extend(present.into_iter().map(|path| (path, upkeep.time <= horizon)));
            number = upkeep.previous_slot;
        }
        Ok(judged)
    }

    /// Checks whether Backsight wrote a file that the log does not refer to. Normally a hash within the file's name
    /// shows that. Names from the first release of Backsight have no such hash, so those files are recognised by their
    /// bytes.
    async fn is_ours(&self, object: &ObjectMeta) -> Result<bool> {
        let path = &object.location;
        if names::is_marked(path) || !names::is_uuid(path) {
            return Ok(names::is_marked(path));
        }
        let (range, sign) = match path.extension() {
            Some("parquet") => (object.size.saturating_sub(FOOTER_BYTES)..object.size, VERSION_KEY.as_bytes()),
            _ => (0..object.size.min(envelope::MAGIC.len() as u64), &envelope::MAGIC[..]),
        };
        let bytes = if range.is_empty() { None } else { self.backend.objects.find(path, Some(range)).await? };
        Ok(bytes.is_some_and(|bytes| bytes.windows(sign.len()).any(|window| window == sign)))
    }

    /// Returns every content (attached file) that any version of an artifact refers to. Each is paired with the logseq
    /// at which the last such version was replaced, or `NEVER` if one is still visible.
    pub(super) async fn referenced_contents(&self, manifest: Arc<Manifest>) -> Result<Vec<(ContentRef, u64)>> {
        self.backend
            .blocking(move |backend| {
                let mut ends = BTreeMap::<Vec<u8>, u64>::new();
                let fetch = backend.segments.fetch(Caching::Pass);
                for shard in manifest.shards.iter() {
                    let mut versions =
                        Versions::all(manifest.runs(Family::Artifacts.in_shard(shard)), &fetch, ALL_TIME)?;
                    while let Some(version) = versions.next()? {
                        if !parse_ref(version.row.annex)?.name.is_empty() {
                            let end = ends.entry(version.row.annex.to_vec()).or_default();
                            *end = version.until.max(*end);
                        }
                    }
                }
                ends.into_iter().map(|(annex, until)| Ok((parse_ref(&annex)?, until))).collect()
            })
            .await
    }
}
