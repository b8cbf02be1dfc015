//! Reads and parses slices, several at once, and yields them in order.

use std::collections::BTreeMap;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::Poll;
use super::working_manifest::WorkingManifest;
use crate::folder::{Folder, Response};
use crate::limits::FILES_IN_FLIGHT;
use crate::part::SliceRows;
use crate::raw::Slice;
use crate::{Failure, Result, response};

/// The placeholder fingerprint of a slice whose manifest entry has no valid file path.
const NO_FILE: &str = "none";

/// The files that may change, by slice hash.
pub(super) type WatchedFiles = BTreeMap<String, WatchedFile>;

/// The response file of a slice that is still growing or has failed, which is checked for changes on each poll.
pub(super) struct WatchedFile {
    /// `None` if the slice's manifest entry has no valid file path.
    pub name: Option<String>,
    pub fingerprint: String,
}

/// The outcome of reading one slice.
pub(super) struct SliceRead {
    pub fingerprint: String,
    pub rows: Result<SliceRows, SliceError>,
}

/// Why a slice gave no rows.
pub(super) struct SliceError {
    hash: String,
    reason: String,
}

/// Fingerprints the files that may change: those of partial slices and of failed slices.
pub(super) async fn fingerprints(
    raw: &Folder,
    slices: &[Slice],
    failed: &BTreeMap<String, Failure>,
) -> Result<WatchedFiles> {
    let look = async |slice: &Slice| {
        let file = slice.file().ok();
        let fingerprint = match &file {
            Some(file) => raw.fingerprint(file).await?,
            None => NO_FILE.to_owned(),
        };
        Ok((slice.hash.clone(), WatchedFile { name: file, fingerprint }))
    };
    let watched = slices.iter().filter(|slice| slice.is_partial || failed.contains_key(&slice.hash));
    stream::iter(watched).map(look).buffered(FILES_IN_FLIGHT).try_collect().await
}

async fn read_slice(raw: Folder, slice: Slice) -> Result<SliceRead> {
    let Response { fingerprint, bytes } = match slice.file() {
        Ok(file) => raw.response(&file).await?,
        Err(reason) => Response { fingerprint: NO_FILE.to_owned(), bytes: Err(reason) },
    };
    let parse = move || {
        let rows = match bytes.and_then(|bytes| response::parse(&bytes)) {
            Ok(candles) => Ok(SliceRows { rows: candles.into_batch(&slice.hash)?, hash: slice.hash }),
            Err(reason) => Err(SliceError { hash: slice.hash, reason }),
        };
        Ok(SliceRead { fingerprint, rows })
    };
    tokio::task::spawn_blocking(parse).await?
}

/// Reads `slices` in order. Each read is a task of its own, so reading continues while the caller awaits something
/// else.
pub(super) fn read_each<'a>(
    raw: &Folder,
    slices: &'a [&'a Slice],
) -> impl Stream<Item = Result<SliceRead>> + Unpin + use<'a> {
    let raw = raw.clone();
    let start =
        move |at: usize| AbortOnDropHandle::new(tokio::spawn(read_slice(raw.clone(), Slice::clone(slices[at]))));
    stream::iter(0..slices.len()).map(start).buffered(FILES_IN_FLIGHT).map(|reads| reads?)
}

impl Poll<'_> {
    /// Records a failed slice, and reports it if the failure is new.
    pub(super) fn fail(
        &self,
        working: &mut WorkingManifest,
        SliceError { hash, reason }: SliceError,
        fingerprint: String,
    ) {
        if let Some(failure) = working.fail(&hash, reason, fingerprint, self.store.now()) {
            self.hooks.failed(self.dataset, &hash, failure);
        }
    }
}
