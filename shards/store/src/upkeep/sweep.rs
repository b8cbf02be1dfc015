//! Removes the files that nothing needs.
//!
//! A file that the log once named waits [`READER_GRACE`] from when it stopped being needed. One that the log never
//! named may belong to a write still under way, and waits [`WRITER_GRACE`] from when it was written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use object_store::path::Path;

use crate::ambient::micros;
use crate::format::{ContentRef, Entry, Slot};
use crate::limits::{READER_GRACE, WRITER_GRACE};
use crate::log::Manifest;
use crate::objects::{self, BLOBS, HISTORY, LOG, PARTS, SCRATCH, SEGMENTS, STAGING, numbered};
use crate::segment::{Caching, Run};
use crate::versions::{ALL_TIME, Versions};
use crate::write::parse_ref;
use crate::{Family, Result, Store, StoreError};

impl Store {
    /// Returns how many files it removed.
    #[tracing::instrument(skip_all)]
    pub(crate) async fn sweep(&self) -> Result<u64> {
        // Listing comes first: a file that is listed and in use is then in the manifest, or young.
        let now = self.now();
        let mut unneeded = BTreeMap::new();
        for folder in [SEGMENTS, HISTORY, PARTS, BLOBS, SCRATCH, STAGING] {
            for object in self.objects.list(folder).await?.into_iter().filter(|object| is_ours(&object.location)) {
                let abandoned = now - object.last_modified.timestamp_micros() > micros(WRITER_GRACE);
                unneeded.insert(object.location, abandoned);
            }
        }
        let manifest = self.log.latest().await?;
        let pages = manifest.pages.iter().map(|page| objects::path(HISTORY, &page.name));
        for path in manifest.all_runs().flat_map(Run::files).map(|file| file.path()).chain(pages) {
            unneeded.remove(&path);
        }

        let horizon = now - micros(READER_GRACE);
        self.judge_retired(&manifest, horizon, &mut unneeded).await?;
        let before = manifest.expired_before(horizon).0;
        let mut uses: Vec<_> = manifest.tables.all_parts().map(|part| (part.path(), part.is_expired(before))).collect();
        if unneeded.keys().any(|path| [BLOBS, PARTS].iter().any(|folder| path.prefix_matches(&Path::from(*folder)))) {
            for (content, until) in self.contents(manifest).await? {
                uses.extend(content.paths().map(|path| (path, until <= before)));
            }
        }
        // Tables and contents may share a file, which then stays for the last of them.
        uses.sort_by_key(|(_, is_over)| !is_over);
        for (path, is_over) in uses {
            unneeded.entry(path).and_modify(|goes| *goes = is_over);
        }
        Ok(self.objects.remove(unneeded.into_iter().filter_map(|(path, goes)| goes.then_some(path)).collect()).await)
    }

    /// Follows the upkeep slots back, and says of each file that they retired whether that was before `horizon`.
    async fn judge_retired(
        &self,
        manifest: &Manifest,
        horizon: i64,
        unneeded: &mut BTreeMap<Path, bool>,
    ) -> Result<()> {
        let segments = Path::from(SEGMENTS);
        let mut unjudged: BTreeSet<_> =
            unneeded.keys().filter(|path| path.prefix_matches(&segments)).cloned().collect();
        let mut number = manifest.last_upkeep_slot;
        while number > 0 && !unjudged.is_empty() {
            let path = numbered(LOG, number);
            let Slot { entry: Some(Entry::Upkeep(upkeep)), .. } = self.objects.get_sealed(&path).await? else {
                return Err(StoreError::damaged(path, "it is not the upkeep that a later slot says it is"));
            };
            let retired = upkeep.retired.iter().map(|name| objects::path(SEGMENTS, name));
            let present: Vec<_> = retired.filter(|path| unjudged.remove(path)).collect();
            // An earlier sweep got this far. What it missed goes by age.
            if upkeep.time < horizon && present.is_empty() && !upkeep.retired.is_empty() {
                break;
            }
            unneeded.extend(present.into_iter().map(|path| (path, upkeep.time < horizon)));
            number = upkeep.previous_slot;
        }
        Ok(())
    }

    /// Every content that a record names, with the first snapshot from which none that is visible does.
    pub(super) async fn contents(&self, manifest: Arc<Manifest>) -> Result<Vec<(ContentRef, u64)>> {
        self.blocking(move |store| {
            let (mut ends, fetch) = (BTreeMap::<Vec<u8>, u64>::new(), store.segments.fetch(Caching::Pass));
            for shard in manifest.shards.iter() {
                let mut versions = Versions::all(manifest.runs(Family::Artifacts.in_shard(shard)), &fetch, ALL_TIME)?;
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

/// A store may have been made in a folder that already had a `history/` or a `blobs/` of someone else's.
pub(super) fn is_ours(path: &Path) -> bool {
    let parts = path.filename().and_then(|name| name.split_at_checked(32)).filter(|_| path.parts().count() == 2);
    parts.is_some_and(|(unique, rest)| {
        let is_piece = rest.strip_prefix('-').is_some_and(|number| number.parse::<u64>().is_ok());
        unique.bytes().all(|byte| byte.is_ascii_hexdigit()) && (matches!(rest, "" | ".parquet") || is_piece)
    })
}
