//! The agg manifest as a poll works on it: loaded, repaired from the part files that really exist, edited, and saved.

use std::collections::BTreeMap;

use object_store::PutMode;

use crate::folder::{Folder, MANIFEST, fingerprint};
use crate::limits::MANIFEST_LAG_PARTS;
use crate::manifest::{AggManifest, PARTS, PartEntry, part_name, part_number, part_path, timestamp};
use crate::part::PartFile;
use crate::{AggError, Dataset, Failure, Result};

pub(super) const REPAIR_HINT: &str = "delete it to have its slices packed again, or pass --rebuild";

/// The size of each part, by number.
pub(super) type Listing = BTreeMap<u32, u64>;

/// The up-to-date agg manifest, and how far the stored copy lags behind it.
pub(super) struct WorkingManifest {
    manifest: AggManifest,
    /// The stored manifest's fingerprint and the listing of parts, as loaded. `None` once either is out of date.
    found: Option<(String, Listing)>,
    is_saved: bool,
    saved_parts: usize,
}

pub(super) async fn list_parts(agg: &Folder) -> Result<Listing> {
    let list = async || {
        let numbered = |(name, size): (String, u64)| Some((part_number(name.get(PARTS.len() + 1..)?)?, size));
        Result::<Listing>::Ok(agg.list(PARTS).await?.into_iter().filter_map(numbered).collect())
    };
    let first = list().await?;
    match first.last_key_value() {
        // The part numbers have a gap. A listing can miss a part that is written while it runs, yet include a later
        // part. So list again: every part up to `last` was written before the second listing, and cannot be missed.
        Some((&last, _)) if last as usize != first.len() => {
            Ok(list().await?.into_iter().filter(|(number, _)| *number <= last).collect())
        }
        _ => Ok(first),
    }
}

async fn entry_from_footer(agg: &Folder, number: u32, now: i64) -> Result<PartEntry> {
    let name = part_path(&part_name(number));
    let (meta, bytes) = agg.get(&name).await?.ok_or(AggError::Raced)?;
    let file = tokio::task::spawn_blocking(|| PartFile::decode(bytes)).await?;
    let file =
        file.ok_or_else(|| agg.malformed(&name, format_args!("it is no whole part of Backsight's; {REPAIR_HINT}")))?;
    Ok(PartEntry::new(number, &file, meta.last_modified.timestamp_micros().min(now)))
}

impl WorkingManifest {
    /// Reads the stored manifest, and makes it agree with the part files. Deletes parts that repeat a slice.
    pub(super) async fn load(agg: &Folder, dataset: &Dataset, now: i64) -> Result<Self> {
        let (meta, bytes) = agg.get(MANIFEST).await?.unzip();
        let parse = || serde_json::from_slice::<AggManifest>(&bytes?).ok();
        let stored = tokio::task::spawn_blocking(parse).await?;
        let listing = list_parts(agg).await?;
        let mut manifest = AggManifest::new(dataset);
        let mut is_saved = stored.is_some();

        let mut entries = BTreeMap::new();
        if let Some(stored) = stored {
            is_saved &= stored.parts.len() == listing.len();
            entries.extend(stored.parts.into_iter().map(|entry| (part_number(&entry.part), entry)));
            manifest.agg_failed = stored.agg_failed;
        }
        for (&number, &size) in &listing {
            let entry = entries.remove(&Some(number)).filter(|entry| entry.bytes == size);
            is_saved &= entry.is_some();
            manifest.parts.push(match entry {
                Some(entry) => entry,
                None => entry_from_footer(agg, number, now).await?,
            });
        }
        for repeat in manifest.take_repeats() {
            agg.remove(&repeat.file()).await?;
            is_saved = false;
        }
        let found = is_saved.then(|| (fingerprint(meta.as_ref()), listing));
        Ok(Self { saved_parts: manifest.parts.len(), manifest, found, is_saved })
    }

    pub(super) fn manifest(&self) -> &AggManifest {
        &self.manifest
    }

    /// Returns the stored manifest's fingerprint and the listing of part files, as they were loaded. Returns `None` if
    /// this poll has made either out of date.
    pub(super) fn as_found(&self) -> Option<(String, Listing)> {
        self.found.clone()
    }

    fn edit(&mut self) -> &mut AggManifest {
        (self.found, self.is_saved) = (None, false);
        &mut self.manifest
    }

    pub(super) fn add_part(&mut self, entry: PartEntry) {
        self.clear_failures(&entry.contents.slice_hashes);
        self.edit().parts.push(entry);
    }

    /// Records a slice's failure and returns it, or returns `None` if the same failure was already recorded.
    pub(super) fn fail(&mut self, hash: &str, error: String, fingerprint: String, now: i64) -> Option<&Failure> {
        let known = self.manifest.agg_failed.get(hash);
        if known.is_some_and(|known| known.error == error && known.fingerprint == fingerprint) {
            return None;
        }
        self.edit().agg_failed.insert(hash.to_owned(), Failure { error, failed_at: timestamp(now), fingerprint });
        self.manifest.agg_failed.get(hash)
    }

    pub(super) fn clear_failures<'a>(&mut self, hashes: impl IntoIterator<Item = &'a String>) {
        for hash in hashes {
            if self.manifest.agg_failed.contains_key(hash) {
                self.edit().agg_failed.remove(hash);
            }
        }
    }

    pub(super) fn forget_failures(&mut self, is_over: impl Fn(&String) -> bool) {
        let over: Vec<_> = self.manifest.agg_failed.keys().filter(|hash| is_over(hash)).cloned().collect();
        self.clear_failures(&over);
    }

    /// Whether the stored manifest lacks so many parts that it should be saved now. Each save rewrites the whole file,
    /// so the threshold grows with the manifest. That keeps the total bytes written during a backlog to a few times the
    /// manifest's final size.
    pub(super) fn lags_far(&self) -> bool {
        self.manifest.parts.len() - self.saved_parts >= MANIFEST_LAG_PARTS.max(self.saved_parts / 4)
    }

    pub(super) async fn save(&mut self, agg: &Folder) -> Result<()> {
        if !self.is_saved {
            let text = serde_json::to_vec_pretty(&self.manifest);
            let text = text.map_err(|error| AggError::unavailable("encode a manifest", error))?;
            agg.put(MANIFEST, text.into(), PutMode::Overwrite).await?;
            (self.is_saved, self.saved_parts) = (true, self.manifest.parts.len());
        }
        Ok(())
    }
}
