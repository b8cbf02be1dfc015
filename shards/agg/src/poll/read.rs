//! Reads and parses slices, several at once, and yields them in order.

use std::collections::BTreeMap;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::Poll;
use super::survey::Draft;
use crate::folder::{Folder, Response};
use crate::limits::FILES_IN_FLIGHT;
use crate::part::SliceRows;
use crate::raw::Slice;
use crate::{Failure, Result, response};

/// The fingerprint of a slice whose entry names no file that may be read.
const NO_FILE: &str = "none";

/// The files that may change, by slice hash: the file's name, if the slice has one, and its fingerprint.
pub(super) type Files = BTreeMap<String, (Option<String>, String)>;

/// The outcome of reading one slice.
pub(super) struct Tried {
    pub fingerprint: String,
    pub rows: Result<SliceRows, Refusal>,
}

/// Why a slice gave no rows.
pub(super) struct Refusal {
    hash: String,
    reason: String,
}

/// Fingerprints the files that may change: those of partial slices and of failed slices.
pub(super) async fn fingerprints(raw: &Folder, slices: &[Slice], failed: &BTreeMap<String, Failure>) -> Result<Files> {
    let look = async |slice: &Slice| {
        let file = slice.file().ok();
        let fingerprint = match &file {
            Some(file) => raw.fingerprint(file).await?,
            None => NO_FILE.to_owned(),
        };
        Ok((slice.hash.clone(), (file, fingerprint)))
    };
    let watched = slices.iter().filter(|slice| slice.is_partial || failed.contains_key(&slice.hash));
    stream::iter(watched).map(look).buffered(FILES_IN_FLIGHT).try_collect().await
}

async fn try_slice(raw: Folder, slice: Slice) -> Result<Tried> {
    let Response { fingerprint, bytes } = match slice.file() {
        Ok(file) => raw.response(&file).await?,
        Err(reason) => Response { fingerprint: NO_FILE.to_owned(), bytes: Err(reason) },
    };
    let parse = move || {
        let rows = match bytes.and_then(|bytes| response::parse(&bytes)) {
            Ok(candles) => Ok(SliceRows { rows: candles.into_batch(&slice.hash)?, hash: slice.hash }),
            Err(reason) => Err(Refusal { hash: slice.hash, reason }),
        };
        Ok(Tried { fingerprint, rows })
    };
    tokio::task::spawn_blocking(parse).await?
}

/// Reads `slices` in order. Each read is a task of its own, so reading continues while the caller awaits something
/// else.
pub(super) fn try_each<'a>(
    raw: &Folder,
    slices: &'a [&'a Slice],
) -> impl Stream<Item = Result<Tried>> + Unpin + use<'a> {
    let raw = raw.clone();
    let start = move |at: usize| AbortOnDropHandle::new(tokio::spawn(try_slice(raw.clone(), Slice::clone(slices[at]))));
    stream::iter(0..slices.len()).map(start).buffered(FILES_IN_FLIGHT).map(|tried| tried?)
}

impl Poll<'_> {
    /// Records a failed slice, and reports it if the failure is new.
    pub(super) fn fail(&self, draft: &mut Draft, Refusal { hash, reason }: Refusal, fingerprint: String) {
        if let Some(failure) = draft.fail(&hash, reason, fingerprint, self.store.now()) {
            self.host.failed(self.dataset, &hash, failure);
        }
    }
}
