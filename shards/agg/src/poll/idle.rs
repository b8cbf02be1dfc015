//! Makes polls of an idle dataset cheap.
//!
//! A poll that finds nothing to do records the fingerprints and part lists that it saw. While these are unchanged,
//! later polls do not even read a manifest.

use futures::{StreamExt, TryStreamExt, future, stream};

use super::read::WatchedFiles;
use super::working_manifest::{Listing, list_parts};
use super::{Poll, PollReport};
use crate::Result;
use crate::folder::MANIFEST;
use crate::limits::FILES_IN_FLIGHT;

/// What the last poll saw, and the report that it gave.
pub(super) struct IdleState {
    pub report: PollReport,
    /// The part numbers that the dataset has in the store's tables `klines` and `agg_failures`, in that order.
    registered: [Vec<u64>; 2],
    /// The files under `raw/` that may change: the manifest, and the responses of unfinished or failed slices. Each has
    /// its fingerprint (its ETag, or its time and size).
    raw_files: Vec<(String, String)>,
    /// The agg manifest's fingerprint.
    agg_manifest: String,
    parts: Listing,
}

fn registered(poll: &Poll<'_>) -> [Vec<u64>; 2] {
    [poll.klines.live_numbers(), poll.failures.live_numbers()]
}

impl IdleState {
    pub(super) fn new(poll: &Poll<'_>, raw_manifest: String, agg: (String, Listing), files: WatchedFiles) -> Self {
        let responses = files.into_values().filter_map(|file| Some((file.name?, file.fingerprint)));
        Self {
            report: PollReport { sealed_parts: 0, sealed_rows: 0, ..poll.report.clone() },
            registered: registered(poll),
            raw_files: [(MANIFEST.to_owned(), raw_manifest)].into_iter().chain(responses).collect(),
            agg_manifest: agg.0,
            parts: agg.1,
        }
    }

    pub(super) async fn still_holds(&self, poll: &Poll<'_>) -> Result<bool> {
        let is_same =
            async |(file, seen): &(String, String)| Result::<_>::Ok(poll.raw.fingerprint(file).await? == *seen);
        let raw_files = stream::iter(&self.raw_files).map(is_same).buffered(FILES_IN_FLIGHT);
        Ok(self.registered == registered(poll)
            && raw_files.try_all(future::ready).await?
            && poll.agg.fingerprint(MANIFEST).await? == self.agg_manifest
            && list_parts(&poll.agg).await? == self.parts)
    }
}
