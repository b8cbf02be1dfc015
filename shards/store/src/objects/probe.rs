//! Tests an object store for the two things that the log relies on. Some servers that speak S3 lack them.
//!
//! 1. Of several writers that create one name at once, only one succeeds. A server may ignore the condition, or check
//!    it and then store in a separate step. Only concurrent puts can reveal such a non-atomic check.
//! 2. A listing shows an object as soon as it is stored.

use bytes::Bytes;
use futures::future::{join_all, ready};
use futures::{TryFutureExt, TryStreamExt};
use object_store::path::Path;

use super::{Created, Objects, SCRATCH, cannot_list};
use crate::{Result, StoreError};

const RACERS: u8 = 6;

/// The size of each racing put. If a server checks the name before it reads the body, a larger body makes the race
/// easier to hit.
const BODY_BYTES: usize = 16 << 10;

pub(super) async fn check(objects: &Objects) -> Result<()> {
    let path = objects.new_path(SCRATCH, "");
    let outcome = race(objects, &path).and_then(|()| is_listed(objects, &path)).await;
    objects.remove(vec![path]).await;
    match outcome? {
        true => Ok(()),
        false => Err(unfit("does not list an object that it has just stored, so readers could miss commits")),
    }
}

async fn race(objects: &Objects, path: &Path) -> Result<()> {
    let put = |racer| objects.put_if_absent(path, Bytes::from(vec![racer; BODY_BYTES]));
    let outcomes = join_all((0..RACERS).map(put)).await;
    if outcomes.iter().filter(|outcome| matches!(outcome, Ok(Created::Yes))).count() <= 1 {
        return outcomes.into_iter().try_for_each(|outcome| outcome.map(drop));
    }
    Err(unfit(match put(0).await? {
        Created::Yes => "ignores put-if-absent (If-None-Match), so commits could overwrite each other",
        _ => "lets two racing puts-if-absent (If-None-Match) both succeed, so commits could overwrite each other",
    }))
}

async fn is_listed(objects: &Objects, path: &Path) -> Result<bool> {
    let just_before = Path::from(&path.as_ref()[..path.as_ref().len() - 1]);
    let listing = objects.request().list_with_offset(Some(&Path::from(SCRATCH)), &just_before);
    listing.try_any(|object| ready(object.location == *path)).await.map_err(|error| cannot_list(SCRATCH, error))
}

fn unfit(problem: &str) -> StoreError {
    StoreError::Refused(format!("the object store {problem}; nothing was committed"))
}
