//! Idempotent writes. A client sends a key with each write. If it retries a write that has already been committed, it
//! gets the original answer, and nothing is committed twice.

use backsight_proto::KEY_HEADER;
use backsight_store::{Landed, Store, WriteKey};
use tonic::{Code, Request, Status};

use crate::error::status;

pub(super) fn parse_key(key: Option<&str>) -> Result<Option<WriteKey>, Status> {
    key.map(WriteKey::new).transpose().map_err(status)
}

pub(super) fn key_of<T>(request: &Request<T>) -> Result<Option<WriteKey>, Status> {
    parse_key(request.metadata().get(KEY_HEADER).map(|key| key.to_str().unwrap_or_default()))
}

/// Runs `write` so that a retry commits nothing new. `store` carries the write's idempotency key.
///
/// The store refuses a retry of a committed write, either because the key has been used or because of what the first
/// attempt changed (for example, the table already exists). So after a refusal, this looks for a commit with the same
/// key. If it finds that commit, `reply` rebuilds the original answer from it.
pub(super) async fn write_once<T>(
    store: &Store,
    write: impl Future<Output = Result<T, Status>>,
    reply: impl FnOnce(Landed) -> T,
) -> Result<T, Status> {
    match write.await {
        Err(refusal) if matches!(refusal.code(), Code::AlreadyExists | Code::InvalidArgument | Code::NotFound) => {
            store.committer().landed().await.map_err(status)?.map(reply).ok_or(refusal)
        }
        outcome => outcome,
    }
}
